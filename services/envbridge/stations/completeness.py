"""Counts the slots of a `Series` that records have filled, and finds the gaps. Times are Unix milliseconds."""

from collections import Counter
from collections.abc import Iterator
from statistics import median_low

import msgspec

from envbridge.stations.maintenance import from_frame
from envbridge.stations.series import Series, nearest_slot, records_of
from envbridge.stations.times import SECOND
from envbridge.store import Store
from envbridge.store.log.history import decode
from envbridge.store.state.commands import new_id
from envbridge.store.types import Stored
from envbridge.tasks import paced
from envproto.codes.flags import is_lost
from envproto.protocols import PROTOCOLS
from envproto.wire import specs_of


class Gap(msgspec.Struct, frozen=True):
    """The stamps of the first and last missing record, as `get_history` takes them."""

    start: int
    end: int
    missing: int


class Tally(msgspec.Struct):
    """How many were expected, and how many came."""

    expected: int = 0
    received: int = 0
    gaps: list[Gap] = []


async def tally(store: Store, series: Series, start: int, end: int) -> Tally:
    """Counts the slots whose stamps are from `start` up to, but not including, `end`."""
    now, step = int(store.clock() * SECOND), series.step
    if step is None or not (counted_range := _counted_range(series, step, start, end, now)):
        return Tally()
    stamps = await _stamps(store, series, counted_range.start - step, counted_range.stop + step)
    counted = Tally()
    runs: list[list[int]] = []
    for stamp, filled in slots(series, stamps, start, end, now):
        if filled:
            counted.received += 1
        elif runs and runs[-1][1] == stamp - step:
            runs[-1][1] = stamp
        else:
            runs.append([stamp, stamp])
    counted.gaps = [Gap(first, last, (last - first) // step + 1) for first, last in runs]
    counted.expected = counted.received + sum(gap.missing for gap in counted.gaps)
    return counted


def slots(series: Series, stamps: list[int], start: int, end: int, now: int) -> Iterator[tuple[int, bool]]:
    """Each slot that is due from `start` up to `end`, and whether one of `stamps` fills it. A shutdown has none."""
    if (step := series.step) is None:
        return
    counted = _counted_range(series, step, start, end, now)
    phase = _phase(stamps or [series.anchor], step)
    filled = {nearest_slot(stamp, phase, step) for stamp in stamps}
    for stamp in range(counted.start + (phase - counted.start) % step, counted.stop, step):
        is_due = stamp in filled or series.since <= stamp <= now - series.delay
        if is_due and not (series.windows.all and series.windows.is_shut_down(*series.period(stamp))):
            yield stamp, stamp in filled


def _counted_range(series: Series, step: int, start: int, end: int, now: int) -> range:
    """Half a step of slack at `since` and `now` lets in a record whose stamp is a little off its slot."""
    return range(max(start, series.since - step // 2), min(end, now + step // 2))


async def _stamps(store: Store, series: Series, start: int, end: int) -> list[int]:
    if not (series.code or series.polled):
        return await store.history.stamps(series.station, series.kind, start, end)
    pages = records_of(store, series, start, end)
    return sorted({each.time async for page in pages async for each in paced(page) if not _says_only_lost(each)})


def _says_only_lost(stored: Stored) -> bool:
    """The search spares most records a decoding."""
    if b'"Flag":"B' not in bytes(stored.body):
        return False
    record = decode(stored)
    return not from_frame(record) and all(map(is_lost, record.values.values()))


def _phase(stamps: list[int], step: int) -> int:
    """Where in the interval most stamps lie. Not every station reports on the hour, and some stamps stray."""
    offsets = [stamp % step for stamp in stamps]
    [(usual, _)] = Counter(offset * 10 // step for offset in offsets).most_common(1)
    return median_low(offset for offset in offsets if offset * 10 // step == usual)


async def count_commands(store: Store, station: str, start: int, end: int) -> Tally:
    """Of the setting and control commands that went out and ended, how many were carried out."""
    specs = specs_of(wire for wire in PROTOCOLS.values() if wire.timed_reports and wire.timed_reports.assessed)
    changing = {spec.name for spec in specs if spec.changes and spec.answered}
    counted = Tally()
    async for command in store.commands.newest(station, before=new_id((end - 1) / SECOND)):
        if command.created * SECOND < start:
            break
        if command.command in changing and command.ended and command.frames:
            counted.expected += 1
            counted.received += command.status == "succeeded"
    return counted
