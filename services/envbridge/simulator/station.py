"""A simulated station of any protocol: reports, resends, reconnects, and answers commands."""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Any

import msgspec
from msgspec.structs import replace

from envbridge.config.types import Address
from envbridge.net import dial
from envbridge.simulator.picture import staff_gauge
from envbridge.simulator.sites import DAY, MINUTE, Site
from envproto.commands import CommandError
from envproto.events import Rejected
from envproto.protocols import PROTOCOLS
from envproto.record import Kind, Record
from envproto.station import CHINA, Peer, Settings
from envproto.terminal import Acknowledged, Answer, Outcome, Outgoing, Report, Request, Terminal, UnsupportedRecord

log = logging.getLogger(__name__)

TIMEOUT = 10
RETRIES = 3
REDIAL = 2
PAST_STEP = 5 * MINUTE
"""Seconds between the realtime readings that it has from before it started: the default `history_interval`."""
MAX_HISTORY = 10_000


class SimulatedStation:
    """One simulated station, with its settings, clock and history."""

    def __init__(self, site: Site, settings: Settings, interval: int = 5, history: float = 0, lose: int = 0) -> None:
        """It begins by reporting the last `history` seconds. Of each `lose` live reports, the last never arrives."""
        self.site = site
        self.peer = Peer(replace(settings, dialect=site.dialect, st=site.st, **site.settings))
        self.reports = 0
        """Live realtime records that were acknowledged."""
        self.missed: tuple[float, float] = (0, 0)
        """A time when it had no link. It has those records, but sends them only if asked."""
        self._memory = site.answers | {"realtime_interval": {"seconds": interval}}
        self._lose = lose
        self._unconfirmed: dict[str, Record] = {}  # by id, oldest first
        self._drift = 0.0
        self._live = True
        self._started = int(time.time())
        self._reported = self._started - int(history)
        self._awaited: tuple[str, asyncio.Event] | None = None
        self._sending = asyncio.Lock()

    async def play(self, centre: Address, count: int | None = None) -> None:
        """Runs for ever, or until `count` realtime records are acknowledged."""
        while count is None or self.reports < count:
            try:
                await self._connect(centre, count)
            except* (OSError, EOFError) as errors:
                cause = str(errors.exceptions[0]) or "no acknowledgement came"
                log.warning("%s has no link to %s: %s", self.peer.settings.id, centre, cause)
                await asyncio.sleep(REDIAL)

    def _now(self) -> float:
        return time.time() + self._drift

    async def _connect(self, centre: Address, count: int | None) -> None:
        reader, self._writer = await dial.open_streams(centre.host, centre.port)
        self._terminal: Terminal = PROTOCOLS[self.site.protocol].terminal(self.peer)
        try:
            async with asyncio.TaskGroup() as self._tasks:
                listening = self._tasks.create_task(self._listen(reader))
                self._writer.write(self._terminal.login(self._now()))
                await self._report(count)
                listening.cancel()
        finally:
            self._writer.close()

    async def _report(self, count: int | None) -> None:
        beat = self._now()
        while count is None or self.reports < count:
            now = int(self._now())
            for record in self._due(now):
                live = record.kind == "realtime" and record.time.timestamp() > self._started
                if self._is_lost(record, live):
                    self._unconfirmed[record.id] = record
                    if len(self._unconfirmed) > MAX_HISTORY:
                        del self._unconfirmed[next(iter(self._unconfirmed))]
                elif (count is None or self.reports < count) and (self._live or not live):
                    with suppress(UnsupportedRecord):  # too old for a protocol whose stamps have no month
                        await self._send(self._terminal.report(record, self._now()).frames)
                        self.reports += live
            self._reported = min(now, int(self._now()))  # its clock may have been set meanwhile
            if now - beat >= MINUTE:
                beat = now
                self._writer.write(self._terminal.heartbeat(now))
            await asyncio.sleep(0 if self.reports == count else 1 - self._now() % 1)

    def _due(self, now: int) -> list[Record]:
        station, interval = self.peer.settings.id, self._memory["realtime_interval"]["seconds"]
        due = [
            *self.site.records(station, "realtime", PAST_STEP, self._reported, self._started),
            *self.site.records(station, "realtime", interval, max(self._reported, self._started), now),
        ]
        for kind, step in self.site.statistics.items():
            due += self.site.records(station, kind, step, self._reported, now)
        if self.site.alarm:
            due += self.site.records(station, "alarm", DAY, self._reported, now)
        return sorted(due, key=lambda record: record.received)

    def _is_lost(self, record: Record, live: bool) -> bool:
        made, interval = record.received.timestamp(), self._memory["realtime_interval"]["seconds"]
        unlucky = live and self._lose and ((made - self._started - 1) // interval + 1) % self._lose == 0
        return bool(unlucky) or self.missed[0] < made <= self.missed[1]

    async def _send(self, frames: Iterable[Outgoing]) -> None:
        async with self._sending:
            for frame in frames:
                await self._send_one(frame)

    async def _send_one(self, frame: Outgoing) -> None:
        for _ in range(1 + RETRIES):
            self._writer.write(frame.data)
            if frame.token is None:
                return await self._writer.drain()
            self._awaited = frame.token, asyncio.Event()
            with suppress(TimeoutError):
                async with asyncio.timeout(TIMEOUT):
                    await self._awaited[1].wait()
                return None
            frame = self._terminal.resend(frame, self._now())
        raise TimeoutError

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        while data := await reader.read(4096):
            for event in self._terminal.feed(data, self._now()):
                match event:
                    case Acknowledged(token) if self._awaited and self._awaited[0] == token:
                        self._awaited[1].set()
                    case Answer(answer):
                        self._writer.write(answer)
                    case Request():
                        self._tasks.create_task(self._answer(event))
                    case Rejected(reason, detail):
                        log.warning("%s refused a frame: %s: %s", self.peer.settings.id, reason, detail)
        raise EOFError("the centre hung up")

    async def _answer(self, request: Request) -> None:
        name, params = request.command.name, msgspec.to_builtins(request.params, builtin_types=[datetime])
        log.info("%s is asked to %s", self.peer.settings.id, name)
        self._writer.write(self._terminal.accept(request, self._now()))
        outcome: Outcome = "succeeded"
        try:
            if (reports := self._fetch(request, params)) is not None:
                outcome = "no-data"
                for report in reports:
                    outcome = "succeeded"
                    await self._send(report.frames)
            self._writer.write(self._terminal.finish(request, self._now(), outcome, self._recall(name, params)))
        except (CommandError, UnsupportedRecord):
            self._writer.write(self._terminal.finish(request, self._now(), "failed"))
        else:
            self._obey(name, params)

    def _fetch(self, request: Request, params: dict[str, Any]) -> Iterator[Report] | None:
        """What a command for data gets, or None for any other command."""
        terminal, now = self._terminal, self._now()
        match request.command.name:
            case "get_image" | "get_file":
                return iter([terminal.file(params.get("name", ""), staff_gauge(0.4), now, request)])
            case "get_realtime" | "get_elements":
                record = self.site.record(self.peer.settings.id, "realtime", int(now))
                return iter([terminal.report(record, now, request)])
            case "get_history":
                stored = self._stored(params.get("kind", "realtime"), params["from"], params["to"])
                return (terminal.report(each, now, request) for each in stored if terminal.answers(request, each))
            case "get_unconfirmed":
                return self._resend_unconfirmed(request, params["from"], params["to"])
        return None

    def _resend_unconfirmed(self, request: Request, start: datetime, end: datetime) -> Iterator[Report]:
        for record in [each for each in self._unconfirmed.values() if start <= each.time < end]:
            yield self._terminal.report(record, self._now(), request)
            self._unconfirmed.pop(record.id, None)  # reached only once the centre has confirmed it

    def _stored(self, kind: Kind, start: datetime, end: datetime) -> Iterator[Record]:
        step = PAST_STEP if kind == "realtime" else self.site.statistics.get(kind)
        if step is None:
            return iter(())
        after, until = max(start.timestamp() - 1, self._now() - 400 * DAY), min(end.timestamp() + step, self._now())
        return islice(self.site.records(self.peer.settings.id, kind, step, after, until), MAX_HISTORY)

    def _recall(self, name: str, params: dict[str, Any]) -> dict[str, Any] | None:
        if name == "get_time":
            return {"time": datetime.fromtimestamp(int(self._now()), CHINA).isoformat()}
        return None if name.startswith("set_") else self._memory.get(name.removeprefix("get_"))

    def _obey(self, name: str, params: dict[str, Any]) -> None:
        changed = PROTOCOLS[self.site.protocol].settings_set_by(name, params)
        self.peer.settings = replace(self.peer.settings, **changed)
        match name:
            case "set_time":
                self._drift = params["time"].timestamp() - time.time()
                self._reported = int(self._now())
                self._started = min(self._started, self._reported)
            case "start_realtime" | "stop_realtime":
                self._live = name == "start_realtime"
            case _ if name.startswith("set_"):
                noun = name.removeprefix("set_")
                self._memory[noun] = self._memory.get(noun, {}) | params
                if noun == "minute_interval":
                    self.site = replace(self.site, statistics=self.site.statistics | {"minute": params["minutes"] * 60})
