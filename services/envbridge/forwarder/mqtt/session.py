"""All that happens on one connection, from login to its end."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from paho.mqtt.client import MQTTMessage

from envbridge.forwarder.mqtt.inbox import Inbox
from envbridge.forwarder.mqtt.messages import PlatformAck, Refresh
from envbridge.forwarder.mqtt.outbox_reader import OutboxReader
from envbridge.forwarder.mqtt.presets.base import Preset
from envbridge.forwarder.mqtt.quarantine import Quarantine
from envbridge.forwarder.mqtt.sender import Sender
from envbridge.forwarder.mqtt.states import StatePublisher
from envbridge.forwarder.mqtt.suspects import Suspects
from envbridge.net.mqtt.connection import MqttConnection
from envbridge.net.mqtt.types import ConnectionLost
from envbridge.tasks import attempt, background

log = logging.getLogger(__name__)

TICK = 0.25
SUBSCRIBE_RETRY = 5.0


class BrokerSession:
    """Runs the tasks of one connection: sending records, states and results, and watching for timeouts."""

    def __init__(
        self, connection: MqttConnection, preset: Preset, reader: OutboxReader, inbox: Inbox, quarantine: Quarantine
    ) -> None:
        self.sender = Sender(connection, preset, reader.backlog, quarantine, reader.report_error)
        self._connection = connection
        self._preset = preset
        self._reader = reader
        self._states = StatePublisher(preset, reader.backlog.outbox, self.sender)
        self._inbox = inbox
        connection.on_message = self._on_message

    async def run(self, suspects: Suspects) -> None:
        """Returns when the connection is over."""
        self._reader.backlog.resume()
        async with background(self._or_disconnect(self._watch), self._or_disconnect(partial(self._deliver, suspects))):
            await self._connection.ended.wait()

    async def drain(self) -> None:
        """Returns when all that can be sent has been answered."""
        await attempt(self._states.flush)
        while not self._connection.lost:
            busy = self._inbox.busy or await self._reader.has_unsent()
            if not (busy or self.sender.in_flight or self.sender.pending_batch or self._inbox.results.pending):
                return
            await asyncio.sleep(0.02)

    async def disconnect(self) -> None:
        self.sender.sends_backlog = False
        if will := self._preset.will():
            await self.sender.send([will])
        await self._connection.disconnect()

    async def _deliver(self, suspects: Suspects) -> None:
        preset, sender = self._preset, self.sender
        if preset.ack_topics and (refused := await self._subscribe(preset.ack_topics)):
            raise ConnectionLost(refused)
        await self._reader.refresh()
        await self._reader.top_up(preset)
        await suspects.send_each(self._connection, preset, sender)
        sender.sends_backlog = True
        async with background(
            self._or_disconnect(self._go_online),
            self._or_disconnect(partial(self._inbox.results.run, preset, sender)),
            self._or_disconnect(self._states.run),
            self._or_disconnect(self._states.keep_alive),
        ):
            await self._reader.run(preset, sender)

    async def _or_disconnect(self, work: Callable[[], Awaitable[None]]) -> None:
        """If the work fails, closes the connection, so that the next one starts all its tasks again."""
        try:
            await work()
        except ConnectionLost as lost:
            self._connection.abort(lost)
        except Exception:
            log.exception("%s: the connection's work failed", self._preset.broker.name)
            self._connection.abort(ConnectionLost("a fault in the bridge ended the connection; see its log"))

    async def _go_online(self) -> None:
        """Subscribes, then publishes this process as online. Each is retried until the broker accepts it."""
        topics, online = self._preset.subscriptions(), False
        while True:
            # Not while the store is full: incoming messages would pause reading, and block the PUBACKs that free room.
            if topics and not (self._preset.context.store.problem or self._inbox.full):
                if refused := await self._subscribe(topics):
                    self._reader.report_error(refused)
                else:
                    topics = []
            online = online or await self._states.publish_online()
            if online and not topics:
                return
            await asyncio.sleep(SUBSCRIBE_RETRY)

    async def _subscribe(self, topics: list[str]) -> str | None:
        try:
            async with asyncio.timeout(self._preset.broker.timeout):
                refused = await self._connection.subscribe(topics)
        except TimeoutError:
            refused = topics
        return f"the broker did not grant a subscription to {', '.join(refused)}" if refused else None

    def _on_message(self, message: MQTTMessage) -> None:
        try:
            inbound = self._preset.parse(message.topic, bytes(message.payload), bool(message.retain))
        except (ValueError, RecursionError):
            self._reader.report_error("ignored a message from the broker that is not in the platform's format")
            inbound = None
        match inbound:
            case PlatformAck(token, None):
                self.sender.answered([token], [])
            case PlatformAck(token, refusal) if refusal:
                self.sender.answered([], [(token, refusal)])
            case Refresh():
                self._states.republish()
        self._inbox.add(self._connection, message, inbound, self._preset)

    async def _watch(self) -> None:
        """Pings, notices silence and missing answers, and retries what was refused."""
        connection, sender, timeout = self._connection, self.sender, self._preset.broker.timeout
        reads, oldest = connection.reads, None
        read_at = oldest_at = pinged_at = time.monotonic()
        while True:
            await asyncio.sleep(min(TICK, timeout / 4))
            now = time.monotonic()
            if connection.reads != reads:
                reads, read_at = connection.reads, now
            if (first := next(iter(sender.in_flight.values()), None)) is not oldest or first is None:
                oldest, oldest_at = first, now
            if read_at < pinged_at < now - timeout:
                connection.abort(ConnectionLost(f"the broker has been silent for {timeout:g} s"))
            elif now - oldest_at > timeout:
                alive = read_at > oldest_at + timeout / 2
                fault = "did not answer a message within" if alive else "has been silent for"
                connection.abort(ConnectionLost(f"the broker {fault} {timeout:g} s", suspicious=alive))
            # Also ping when an answer is overdue, to tell a dead connection from an ignored message.
            overdue = now - oldest_at > timeout / 2 and pinged_at <= oldest_at + timeout / 2
            if read_at >= pinged_at and (overdue or now - pinged_at > connection.keepalive * 0.75 - TICK):
                connection.ping()
                pinged_at = now
            self._reader.backlog.retry()
            sender.fill()
