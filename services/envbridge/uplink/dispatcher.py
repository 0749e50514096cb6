"""Distributes one centre's outbox among its stations, each of which has a connection of its own."""

import asyncio
import logging
import time
from collections.abc import Awaitable

from envbridge.app.context import Context
from envbridge.config.centres import Centre
from envbridge.net.dial import open_streams
from envbridge.store import Stored
from envbridge.store.log.history import decode
from envbridge.store.log.outbox import Outbox
from envbridge.store.state.tables import key
from envbridge.tasks import attempt, background, repeat, wait
from envbridge.uplink.client import CentreClient, CodeIssue
from envbridge.uplink.identity import StationIdentity
from envbridge.uplink.parallel import ExtraClient
from envbridge.uplink.priorities import Backlogs, Priority
from envbridge.uplink.queue import Queue
from envproto.record import Record

log = logging.getLogger(__name__)

MAX_HELD = 5000
"""Records in memory for one centre."""
MAX_WAITING = 250
"""How many of those one station may keep waiting when there is no room for the others."""
MAX_CLIENTS = 20_000
MAX_DIALLING = 256
DIAL_TIMEOUT = 10.0
FORGET_AFTER = 48 * 3600
"""Seconds without a record after which a station that is not registered is disconnected."""
DRAIN = 2.0
TICK = 0.5
_BATCH = 500
_MAX_ISSUES = 100
_ISSUES: dict[CodeIssue, str] = {
    "omitted": "%s cannot be carried to %s, and is left out",
    "unconverted": "%s goes to %s unchanged, perhaps in another unit; set `units` on the station and the centre",
}


async def dispatch(context: Context, centre: Centre, backlogs: Backlogs) -> None:
    async with context.store.outbox(centre.name) as outbox:
        await _Dispatcher(context, centre, outbox, backlogs).run()


class _Dispatcher:
    def __init__(self, context: Context, centre: Centre, outbox: Outbox, backlogs: Backlogs | None = None) -> None:
        self._context = context
        self._centre = centre
        self._outbox = outbox
        self._selector = context.registry.selector(centre.stations)
        self._dialling = asyncio.Semaphore(MAX_DIALLING)
        self._reconnect_lock = asyncio.Lock()
        self._centre_back = asyncio.Event()
        self._clients: dict[str, CentreClient] = {}
        self._extras: dict[str, list[ExtraClient]] = {}
        self._priority = Priority(centre, {} if backlogs is None else backlogs)
        self._clock_changes = context.store.wall.changes
        self._opened_partitions: object = None
        self._to_open: list[str] = []
        self._held = 0
        self._heads: list[int] = []
        """Where the log stood when the centre came back. Later records are live."""
        self._reachable = False
        self._may_read = asyncio.Event()
        self._issues: set[str] = set()
        self._error: str | None = None

    async def run(self) -> None:
        try:
            with self._context.registry.watching(self._settings_changed):
                async with background(repeat(self._maintain, TICK)):
                    while True:
                        if not await attempt(self._read):
                            await asyncio.sleep(1)
        finally:
            self._priority.leave()
            await self._stop()

    async def dial(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        address = self._centre.address
        try:
            async with asyncio.timeout(DIAL_TIMEOUT), self._dialling:
                return await open_streams(address.host, address.port, self._centre.tls)
        except OSError:
            self._reachable = self._reachable and any(client.up for client in self._clients.values())
            raise

    async def connected(self) -> None:
        async with self._reconnect_lock:
            if not (self._reachable and any(client.up for client in self._clients.values())):
                await self._outbox.live_first()
                self._heads = await self._context.store.backend.heads()
                if not self._reachable:
                    self._centre_back.set()
                    self._centre_back = asyncio.Event()
                self._reachable = True
                self._may_read.set()

    async def pause(self, seconds: float) -> None:
        """Ends early when another station finds that the centre is back."""
        await wait(self._centre_back, seconds)

    def takes_backlog(self) -> bool:
        return self._priority.take_turn()

    def count_issue(self, how: CodeIssue, code: str) -> None:
        name = f"{how}:{code}"
        if name not in self._issues and len(self._issues) < _MAX_ISSUES:
            self._issues.add(name)
            log.warning(_ISSUES[how], code, self._centre.name)
        self._outbox.count(name if name in self._issues else f"{how}:others")

    def sent_partial(self, record: Record) -> None:
        """No protocol can mark a record as partial, so the operator is told."""
        log.warning("record %s of %s lacks parts, but looks whole to %s", record.id, record.station, self._centre.name)
        self._outbox.count("partial")

    def left_out(self, record: Record, reason: str) -> None:
        log.warning("%s: an answer lacks record %s of %s: %s", self._centre.name, record.id, record.station, reason)
        self._outbox.count("left_out")

    async def _read(self) -> None:
        """Hands a batch to the clients. While the centre is down, it reads only to learn which clients to start."""
        self._may_read.clear()
        if self._held >= MAX_HELD or (self._clients and not self._reachable):
            await wait(self._may_read, 1)
            return
        records = await self._outbox.read(min(MAX_HELD - self._held, _BATCH))
        if not (self._reachable or self._held):
            faults = [self._open(record.station) for record in records if self._wanted(record)]
            if not all(faults):  # the records stay in the store until one of those clients gets through
                self._outbox.rewind()
                return
        try:
            pairs = [(record, client) for record in records if (client := await self._route(record))]
        except BaseException:
            await self._restart()
            raise
        now = time.monotonic()
        for record, client in pairs:
            client.queue.add(record, live=bool(self._heads) and record.seq > self._heads[record.partition])
            client.last_record = now
        self._held += len(pairs)

    def _wanted(self, record: Stored) -> bool:
        if record.kind == "alarm" and not self._centre.takes(decode(record).alarm):
            return False
        return record.kind in self._centre.kinds and self._selector.matches(record.station)

    async def _route(self, record: Stored) -> CentreClient | None:
        station = record.station
        if not self._wanted(record):
            self._outbox.settle([record])
        elif fault := self._open(station):
            await self._outbox.set_aside(record, f"station {station}: {fault}")
            log.warning("%s: set aside a record of %s: %s", self._centre.name, station, fault)
        else:
            return self._clients[station]
        return None

    def _open(self, station: str) -> str | None:
        """Starts a client for the station if it has none, or says why it cannot have one."""
        if station in self._clients:
            return None
        if len(self._clients) >= MAX_CLIENTS:
            return f"one process reports at most {MAX_CLIENTS:,} stations to a centre"
        if fault := self._centre.fault(station):
            return fault
        identity = StationIdentity(self._context, self._centre, station)
        queue = Queue(self._context.store, self._outbox, self._centre.name, station, self._freed, identity.hut)
        self._clients[station] = CentreClient(identity, queue, self, time.monotonic())
        return None

    def _close(self, station: str) -> Awaitable[object]:
        client = self._clients.pop(station)
        connections = [client, *self._extras.pop(station, [])]
        for each in connections:
            each.closed = True
            each.task.cancel()
        self._freed(client.queue.held)
        return asyncio.gather(*[each.task for each in connections], return_exceptions=True)

    async def _restart(self) -> None:
        """Forgets what is in memory, so that it is read again."""
        await asyncio.gather(*[self._close(station) for station in list(self._clients)], return_exceptions=True)
        self._outbox.rewind()
        self._opened_partitions = None

    def _freed(self, count: int) -> None:
        self._held -= count
        self._may_read.set()

    def _wake_clients(self) -> None:
        """Wakes those that wait for the clock or for their turn, and starts further connections."""
        clients, changes = self._clients.values(), self._context.store.wall.changes
        new_turn = self._priority.tick(any(each.up and not each.stalled and each.queue.has_backlog for each in clients))
        clock_changed, self._clock_changes = changes != self._clock_changes, changes
        for station, client in self._clients.items():
            if clock_changed or (new_turn and client.queue.has_backlog):
                client.wake.set()
            if (wanted := client.identity.connections) > 1:
                extras = self._extras.setdefault(station, [])
                extras += [ExtraClient(client, number, self) for number in range(len(extras) + 2, wanted + 1)]
            for extra in self._extras.get(station, ()):
                extra.wake.set()

    async def _maintain(self) -> None:
        self._wake_clients()
        try:
            await self._open_known()
        finally:
            self._report_status()
        memory_full, several = self._held > MAX_HELD - _BATCH or self._outbox.full, len(self._clients) > 1
        idle_since = time.monotonic() - FORGET_AFTER
        for station, client in list(self._clients.items()):
            await client.queue.flush()
            stuck = (client.stalled or (not client.up and client.error)) and (several or memory_full)
            slow = several and memory_full and client.queue.waiting > MAX_WAITING
            if self._reachable and client.queue.waiting and (stuck or slow):
                await client.queue.park(self._centre.max_backlog)
            elif client.queue.empty and (
                not self._selector.matches(station) or (client.last_record < idle_since and not self._expected(station))
            ):
                self._close(station)

    def _expected(self, station: str) -> bool:
        known = station in self._context.registry.stations or station in self._centre.identities
        return known or station in self._centre.stations

    async def _open_known(self) -> None:
        """Connects the known stations, since a centre may send requests before they have anything to report."""
        if self._opened_partitions != (partitions := self._outbox.partitions):
            for station in [station for station in self._clients if not self._outbox.owns(station)]:
                self._close(station)
            firsts = self._context.store.destinations.parked.firsts(key(self._centre.name, ""))
            parked = [record.station async for _, record in firsts]
            self._to_open = [*self._centre.named, *self._context.registry.stations, *parked]
            self._opened_partitions = partitions
        for station in self._to_open:
            if self._outbox.owns(station) and self._selector.matches(station):
                self._open(station)
        self._to_open.clear()

    def _settings_changed(self, stations: set[str]) -> None:
        self._to_open += self._context.registry.stations.keys() & stations

    def _report_status(self) -> None:
        stations, clashes = self._context.registry.stations, self._centre.clashes
        faults = [(station, each.error) for station, each in self._clients.items() if each.error]
        faults += [
            (station, clash)
            for station, clash in clashes.items()
            if station in stations and self._selector.matches(station)
        ]
        station, cause = faults[0] if faults else (None, None)
        others = f" and {len(faults) - 1} more" if len(faults) > 1 else ""
        error = cause and f"{cause} (station {station}{others})"
        if cause != self._error:
            log.log(logging.WARNING if error else logging.INFO, "%s: %s", self._centre.name, error or "is well again")
            self._error = cause
        self._outbox.report(any(client.up for client in self._clients.values()), error)

    async def _stop(self) -> None:
        """Waits briefly for acknowledgements, so that the next start need not resend those records."""
        clients = list(self._clients.values())
        deadline = time.monotonic() + DRAIN
        while time.monotonic() < deadline and any(
            client.up and client.queue.held and not client.stalled for client in clients
        ):
            await asyncio.sleep(0.02)
        await asyncio.gather(*[self._close(station) for station in list(self._clients)], return_exceptions=True)
        for client in clients:
            if not await attempt(client.queue.flush):
                break
