"""What each command does with one instrument."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, TypeAlias

from envbridge.net.backoff import Backoff
from envbridge.poller.modbus.line import Unanswered, Watcher
from envbridge.poller.modbus.poll import Poll
from envbridge.poller.modbus.reader import InstrumentError, Scan
from envbridge.store import entry
from envproto.modbus import COMMANDS, Point
from envproto.modbus.commands import (
    ForDevice,
    GetHistory,
    GetStatistics,
    ReadPoint,
    assignments,
    clock_points,
    has_history,
    hour_range,
)
from envproto.modbus.points import Group, Value
from envproto.record import Kind, Record

log = logging.getLogger(__name__)

LOOKUP_TIMEOUT = 180.0
"""Seconds that an instrument may take to look up history or a log entry."""
LOOKUP_RETRY = Backoff(0.1, 2)
MAX_LOGS = 60
HOUR = 3600

_Query: TypeAlias = Sequence[tuple[Point, Value]]

_BUSY = (5, 6)
_AHEAD = 7 * 24 * HOUR
"""So far ahead that an instrument has no history there, even if its clock is fast."""


class Dialogue:
    """One dialogue with an instrument. Its methods raise Unreachable, Unanswered and InstrumentError."""

    def __init__(self, poll: Poll, watch: Watcher | None = None) -> None:
        self._poll = poll
        self._instrument = poll.instrument
        self._recorder = poll.recorder
        self._asked = watch is not None
        self._watch = watch or poll.trace
        self.records: list[str] = []
        """The ids of what it has stored."""

    async def run(self, command: str, params: ForDevice) -> dict[str, Any]:
        """Carries the command out, and gives its result."""
        async with self._poll.dialogue_lock:
            if COMMANDS[command].changes:
                values = assignments(self._instrument, command, params, self._recorder.now())
                await self._poll.reader.write(values, self._watch)
                return {"written": {point.name: value for point, value in values}}
            step: Callable[[Any], Awaitable[dict[str, Any] | None]] = getattr(self, command)
            return await step(params) or {}

    async def get_realtime(self, params: ForDevice) -> None:
        record, scan = await self._poll.read_now(self._watch)
        await self._store([record] if record else [], scan.frames)
        scan.whole()

    async def read_point(self, params: ReadPoint) -> dict[str, Any]:
        scan = await self._read([self._instrument.points[params.point]])
        if params.point not in scan.values:
            raise InstrumentError(f"this instrument does not have the optional point {params.point}")
        return {"point": params.point, "value": scan.values[params.point]}

    async def get_info(self, params: ForDevice) -> dict[str, Any]:
        return (await self._read(self._instrument.groups["identity"])).values

    async def get_status(self, params: ForDevice) -> dict[str, Any]:
        return await self._group("status", "status")

    async def get_qc(self, params: ForDevice) -> dict[str, Any]:
        return await self._group("qc", "qc")

    async def get_statistics(self, params: GetStatistics) -> dict[str, Any]:
        return await self._group(params.kind, params.kind, ["no-time"])

    async def get_time(self, params: ForDevice) -> dict[str, Any]:
        time = await self.clock(params.code)
        if time is None:
            raise InstrumentError("the instrument's clock holds no valid time")
        return {"time": time.isoformat()}

    async def get_history(self, params: GetHistory) -> None:
        start, end = hour_range(params, self._recorder.now())
        code = params.code and self._instrument.own_code(params.code)
        await self.hours(start.timestamp(), end.timestamp(), code)

    async def get_logs(self, params: ForDevice) -> None:
        count, row = self._instrument.points["log_count"], self._instrument.points["log_row"]
        points = [
            point for name, point in self._instrument.points.items() if name.startswith("log_") and point != count
        ]
        ready: list[tuple[Point, Value]] = [(point, 1) for point in points if point.name == "log_ready"]
        total = (await self._read([count])).values[count.name]
        for number in range(1, min(int(total or 0), MAX_LOGS) + 1):
            await self._poll.reader.write([(row, number)], self._watch)
            scan = await self._read_until([(row, number), *ready], points)
            time = self._recorder.moment(scan.values["log_time"])
            fields = {
                name.removeprefix("log_"): str(value)
                for name, value in scan.values.items()
                if name not in ("log_row", "log_time", "log_ready")
            }
            record = self._recorder.record("log", {}, time, fields=fields, warnings=None if time else ["bad-time"])
            await self._store([record], scan.frames)

    async def clock(self, code: str | None = None) -> datetime | None:
        """The instrument's time, or None if it is invalid."""
        points = clock_points(self._instrument, code)
        values = (await self._read(list(points.values()))).values
        if "clock" in points:
            return self._recorder.moment(values.get(points["clock"].name))
        try:
            parts: dict[str, Any] = {part: int(values.get(point.name) or 0) for part, point in points.items()}
            time = datetime(**parts, tzinfo=self._recorder.now().tzinfo)
            return self._recorder.moment(time.timestamp())
        except (ValueError, OverflowError):
            return None

    async def hours(self, start: float, end: float, code: str | None = None) -> None:
        """Stores the finished hours whose stamps lie in the range, as far as the instrument has them."""
        wanted = [code] if code else self._poll.device.codes or self._instrument.codes
        codes = [each for each in wanted if has_history(self._instrument, each)]
        this_hour = self._recorder.whole_hour(self._poll.context.clock())
        first = this_hour + HOUR * math.ceil((start - this_hour) / HOUR)
        stamps = range(first, int(min(end, this_hour)) + 1, HOUR)
        most = self._instrument.profile.history_hours
        for at in range(0, len(stamps), most):
            await self._fetch_hours(stamps[at : at + most], codes)

    async def _fetch_hours(self, stamps: range, codes: Sequence[str]) -> None:
        means: dict[int, dict[str, Value]] = {stamp: {} for stamp in stamps}
        frames = bytearray()
        for code in codes:
            sent = self._instrument.current_code(code)
            query: dict[str, Value] = {"history_start": stamps[0], "history_code": sent, "history_count": len(stamps)}
            asked = [(point, value) for role, value in query.items() if (point := self._instrument.role(role, code))]
            first = self._instrument.role("history_values", code)
            assert first
            cells = [first.moved(n * first.size, f"hour-{n}") for n in range(len(stamps))]
            scan = await self._look_up(asked, cells)
            frames += scan.frames
            for stamp, cell in zip(stamps, cells, strict=True):
                means[stamp][code] = scan.values[cell.name]
        held = [
            self._recorder.hour(end, values)
            for stamp, values in means.items()
            if any(value is not None for value in values.values()) and (end := self._recorder.moment(stamp))
        ]
        await self._store(held, frames)

    async def _look_up(self, query: _Query, cells: Sequence[Point]) -> Scan:
        """Nothing marks history as ready, so a value counts only if its cell was seen to change to it.

        The cells are first emptied by asking for future hours. Then a value that truly repeats is a change too.
        """
        held: list[Value] = [None] * len(cells)
        with suppress(InstrumentError):  # some have nothing to read before the first query
            held = _values(await self._read_until([], cells), cells)
        if _empty(held):
            # An earlier query may still be under way, so what comes now could be its answer.
            scan = await self._answer(query, cells, held)
            if _empty(held := _values(scan, cells)):
                return scan
        held = await self._clear(query, cells, held)
        scan = await self._answer(query, cells, held)
        now = _values(scan, cells)
        stale = [cell.name for cell, new, old in zip(cells, now, held, strict=True) if new is not None and new == old]
        if now == held and any(now):  # zeros alone mean that it has the registers, and keeps no history in them
            raise Unanswered(f"its history still held the answer to another query after {LOOKUP_TIMEOUT:g} s")
        if stale:
            device = self._poll.device
            log.warning("%s of %s: %d hours were left out as stale", device.label, device.station, len(stale))
        scan.values |= dict.fromkeys(stale)
        return scan

    async def _clear(self, query: _Query, cells: Sequence[Point], held: list[Value]) -> list[Value]:
        """Empties the cells with a query for the future, which may be refused or ignored. Returns their values."""
        (start, _), *rest = query
        with suppress(InstrumentError):
            future = self._recorder.whole_hour(self._poll.context.clock() + _AHEAD)
            await self._poll.reader.write([(start, future), *rest], self._watch)
            async for scan in self._stable_scans([], cells):
                if (now := _values(scan, cells)) != held:
                    return now
        return held

    async def _answer(self, query: _Query, cells: Sequence[Point], held: list[Value]) -> Scan:
        """Sends the query. Returns the cells once they hold a new, complete answer, or at LOOKUP_TIMEOUT."""
        await self._poll.reader.write(query, self._watch)
        scans = 0
        async for scan in self._stable_scans(query, cells):
            now, scans = _values(scan, cells), scans + 1
            if any(now) and all(new is None or new != old for new, old in zip(now, held, strict=True)):
                self._poll.history_is_prompt = scans == 1 and self._poll.history_is_prompt is not False
                break
            if _empty(now) and self._poll.history_is_prompt:
                break
        return scan

    async def _stable_scans(self, query: _Query, cells: Sequence[Point]) -> AsyncIterator[Scan]:
        """Yields the cells whenever two reads agree, until LOOKUP_TIMEOUT. One read could find them half filled."""
        points, scan = [*(point for point, _ in query), *cells], None
        await asyncio.sleep(self._instrument.profile.history_wait)
        async for _ in _retries():
            first = await self._read_until(query, points)
            await asyncio.sleep(self._instrument.profile.history_wait)
            if (await self._read_until(query, points)).values == first.values:
                yield (scan := first)
            else:
                self._poll.history_is_prompt = False
        if scan is None:
            raise Unanswered(f"its history was still changing after {LOOKUP_TIMEOUT:g} s")

    async def _read_until(self, expected: _Query, points: Sequence[Point]) -> Scan:
        """Reads until the instrument shows that what it holds is the answer to our query."""
        async for _ in _retries():
            try:
                scan = await self._read(points)
                if all(scan.values.get(point.name) == value for point, value in expected):
                    return scan
            except InstrumentError as error:
                if error.exception not in _BUSY:
                    raise
        raise Unanswered(f"the instrument did not look it up within {LOOKUP_TIMEOUT:g} s")

    async def _group(self, group: Group, kind: Kind, warnings: list[str] | None = None) -> dict[str, Any]:
        scan = await self._read(self._instrument.groups[group])
        await self._store([self._recorder.group(group, kind, scan, warnings)], scan.frames)
        return scan.values

    async def _read(self, points: Sequence[Point]) -> Scan:
        return await self._poll.reader.read(points, self._watch)

    async def _store(self, records: Sequence[Record], frames: bytearray) -> None:
        await self._poll.context.store.writer.add([entry(each, bytes(frames), not self._asked) for each in records])
        self.records += [record.id for record in records]


def _values(scan: Scan, cells: Sequence[Point]) -> list[Value]:
    return [scan.values[cell.name] for cell in cells]


def _empty(values: Sequence[Value]) -> bool:
    return all(value is None for value in values)


async def _retries() -> AsyncIterator[None]:
    """Yields at once, then at growing pauses. The last time is when LOOKUP_TIMEOUT is over."""
    loop = asyncio.get_running_loop()
    deadline, retries = loop.time() + LOOKUP_TIMEOUT, 0
    yield
    while loop.time() < deadline:
        await asyncio.sleep(LOOKUP_RETRY.delay(retries))
        retries += 1
        yield
