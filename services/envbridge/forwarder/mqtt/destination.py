"""Serves one broker for as long as the process runs: connects, reconnects, and drains at the end."""

import asyncio
import logging
import time
from contextlib import suppress

from prometheus_client import Counter, Gauge

from envbridge.app.context import Context
from envbridge.config.brokers import Broker
from envbridge.forwarder.mqtt.backlog import Backlog
from envbridge.forwarder.mqtt.inbox import Inbox
from envbridge.forwarder.mqtt.newest import NewestRecords
from envbridge.forwarder.mqtt.outbox_reader import OutboxReader
from envbridge.forwarder.mqtt.presets import preset_class
from envbridge.forwarder.mqtt.presets.base import Preset
from envbridge.forwarder.mqtt.quarantine import Quarantine
from envbridge.forwarder.mqtt.results import CommandResults
from envbridge.forwarder.mqtt.session import BrokerSession
from envbridge.forwarder.mqtt.suspects import Suspects
from envbridge.net.backoff import Backoff
from envbridge.net.mqtt.connector import Connector
from envbridge.net.mqtt.types import ConnectionLost
from envbridge.store import StoreError
from envbridge.store.log.outbox import Outbox
from envbridge.store.state.commands import COMMANDS
from envbridge.tasks import attempt, background
from envbridge.text import printable

log = logging.getLogger(__name__)

RECONNECT = Backoff(0.5, 30, jitter=0.3)
"""From the start of one attempt to the start of the next."""
STABLE_AFTER = 10.0
"""A connection that lasts this many seconds resets the back-off."""
DRAIN_TIMEOUT = 4.0
DISCONNECT_TIMEOUT = 1.0
LEASE = 10.0

_CONNECTED = Gauge("envbridge_mqtt_connected", "Whether this process is connected to the broker", ["broker"])
_FAILURES = Counter("envbridge_mqtt_connection_failures", "Connections that failed or broke", ["broker"])


class BrokerDestination:
    """One `[[brokers]]` entry at run time. It runs one `BrokerSession` after another."""

    def __init__(self, broker: Broker, context: Context) -> None:
        self._broker = broker
        self._context = context
        self._connector = Connector(broker)
        self._quarantine = Quarantine()
        self._session: BrokerSession | None = None
        self._outbox: Outbox | None = None
        self._last_error: str | None = None
        self._tried = asyncio.Event()
        self._stopping = False

    async def run(self) -> None:
        if not self._preset().exclusive:
            await self._serve()
            return
        # A second login with the same identity would evict the first, so the other processes stand by.
        try:
            while True:
                if await self._holds_lease(on_error=False):
                    async with background(self._serve()):
                        while await self._holds_lease(on_error=True):
                            await asyncio.sleep(LEASE / 5)
                self._tried.set()
                await asyncio.sleep(1)
        finally:
            await self._holds_lease(on_error=False, seconds=0)

    async def stop(self) -> None:
        """Sends what it can in a few seconds, and disconnects. The rest waits in the store."""
        with suppress(TimeoutError, StoreError):
            async with asyncio.timeout(DRAIN_TIMEOUT):
                await self._tried.wait()
                if self._session:
                    await self._session.drain()
        self._stopping = True
        with suppress(TimeoutError):
            async with asyncio.timeout(DISCONNECT_TIMEOUT):
                if self._session:
                    await self._session.disconnect()

    def _preset(self) -> Preset:
        return preset_class(self._broker.preset)(self._broker, self._context)

    async def _holds_lease(self, on_error: bool, seconds: float = LEASE) -> bool:
        try:
            return await self._context.store.leads(f"broker {self._broker.name}", seconds)
        except StoreError as error:
            self._report_error(f"cannot learn from the store which process may log in: {error}")
            return on_error

    async def _serve(self) -> None:
        store, name = self._context.store, self._broker.name
        async with store.outbox(name) as self._outbox:
            interval = self._broker.realtime_interval
            newest = NewestRecords(store.history, self._outbox.owns, interval) if self._broker.retain else None
            reader = OutboxReader(store, name, Backlog(name, self._outbox, newest), self._report_error)
            inbox = Inbox(self._context, CommandResults(self._broker, self._context, self._outbox))
            with store.signals.listening(COMMANDS, inbox.results.on_signal):
                async with background(inbox.run()):
                    await self._keep_connected(reader, inbox)

    async def _keep_connected(self, reader: OutboxReader, inbox: Inbox) -> None:
        suspects, failures = Suspects(reader.backlog), 0
        while not self._stopping:
            began, last_delivered = time.monotonic(), reader.backlog.last_delivered
            if not await attempt(lambda: self._run_connection(reader, suspects, inbox)):
                self._disconnected(ConnectionLost("a fault in the bridge prevents the connection; see its log"))
            lasted = time.monotonic() - began
            worked = reader.backlog.last_delivered is not last_delivered or lasted > STABLE_AFTER
            testing = suspects.poison.has_failures  # a suspect broke it, so the broker is up: no need to back off
            failures = 0 if worked else failures + (not testing)
            await asyncio.sleep(max(RECONNECT.delay(0 if testing else failures) - lasted, 0))

    async def _run_connection(self, reader: OutboxReader, suspects: Suspects, inbox: Inbox) -> None:
        preset = self._preset()
        try:
            connection = await self._connector.dial(preset.login())
        except ConnectionLost as lost:
            self._disconnected(lost)
            return
        finally:
            self._tried.set()
        self._session = session = BrokerSession(connection, preset, reader, inbox, self._quarantine)
        log.info("%s: connected with MQTT %s", self._broker.name, "5" if connection.is_v5 else "3.1.1")
        _CONNECTED.labels(self._broker.name).set(1)
        reader.backlog.outbox.report(True)
        self._last_error = None
        if self._broker.retain and not connection.retains:
            self._report_error("retain is set, but the broker keeps no retained messages; records are sent without")
        elif preset.will() and not connection.retains:
            self._report_error("the broker keeps no retained messages, so a new subscriber sees only later states")
        try:
            await session.run(suspects)
        finally:
            self._session = None
            held = session.sender.blame_extras() if connection.lost else None
            unanswered = session.sender.close()
            _CONNECTED.labels(self._broker.name).set(0)
            reader.backlog.outbox.report(False)
        if connection.lost and not self._stopping:
            self._disconnected(connection.lost)
            if reason := suspects.connection_lost(connection.lost, unanswered) or held:
                self._report_error(reason)

    def _disconnected(self, lost: ConnectionLost) -> None:
        _FAILURES.labels(self._broker.name).inc()
        self._report_error(str(lost))

    def _report_error(self, reason: str) -> None:
        """Logs an error and shows it in the API, unless it repeats the last one."""
        if reason == self._last_error:
            return
        self._last_error = reason
        reason = printable(reason[:500])
        log.warning("%s: %s", self._broker.name, reason)
        if self._outbox:
            self._outbox.report(self._session is not None, reason)
