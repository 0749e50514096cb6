"""Of the readings that a station owes, how many came and how many are valid, by code and day."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise

from envbridge.stations.completeness import slots
from envbridge.stations.maintenance import from_frame
from envbridge.stations.registry import Registry
from envbridge.stations.series import Series, nearest_slot, records_of, series_of
from envbridge.stations.times import SECOND
from envbridge.store import Store
from envbridge.store.log.history import decode
from envbridge.tasks import paced
from envproto.alarms.readings import find_reading, is_valid
from envproto.codes.flags import is_lost
from envproto.record import Kind, Record
from envproto.reports.rates import Count, measured_code

_Verdicts = dict[str, bool | None]
"""By code: whether its reading is valid. None if its instrument did not answer."""


async def graded_series(store: Store, registry: Registry, station: str, kind: Kind | None = None) -> Series | None:
    """Of `kind`. By default its hours, or else its timed reports or the first kind that its `expected` names."""
    known = registry.stations.get(station)
    owed = known and known.expected and known.expected.kinds
    if kind:
        kinds = [kind] if not owed or kind in owed else []
    else:
        kinds = [owed[0]] if owed and "hour" not in owed else ["hour"] if owed else ["hour", "realtime"]
    for each in kinds:
        for series in await series_of(store, registry, station, [each], owing=True):
            if kind or owed or each == "hour" or series.timed_reports:
                return series
    return None


def owed_codes(registry: Registry, station: str) -> Sequence[str] | None:
    known = registry.stations.get(station)
    return known.expected.codes if known and known.expected else None


async def count_valid(
    store: Store, series: Series, owed: Sequence[str] | None, edges: Sequence[int]
) -> dict[str | None, list[Count]]:
    """For each code, a count for each day between `edges`. A station with no known code has one list, under None.

    Unless `owed` names them, the codes are those sent in these days, or failing that in the newest records.
    """
    step, now = series.step or 0, int(store.clock() * SECOND)
    bounds = [series.first_stamp(edge) for edge in edges]
    by_stamp = await _read(store, series, owed, bounds[0] - step, bounds[-1] + step)
    stamps = list(by_stamp)
    days: list[list[_Verdicts]] = []
    async for start, end in paced(pairwise(bounds)):
        near = stamps[bisect_left(stamps, start - step) : bisect_left(stamps, end + step + 1)]
        due: dict[int, _Verdicts] = {stamp: {} for stamp, _ in slots(series, near, start, end, now)}
        if due:
            phase = next(iter(due))
            async for stamp in paced(near):
                _merge(due.get(nearest_slot(stamp, phase, step), {}), by_stamp[stamp])
        days.append(list(due.values()))
    sent = {code async for day in paced(days) for slot in day for code in slot}
    codes = owed or sorted(sent) or await _newest_codes(store, series)
    if not codes:
        return {None: [Count(len(day)) for day in days]}
    return {code: [_count(day, code) async for day in paced(days)] async for code in paced(codes)}


async def _read(store: Store, series: Series, owed: Sequence[str] | None, start: int, end: int) -> dict[int, _Verdicts]:
    """By stamp, oldest first. Of an instrument's readings with one stamp, the last to arrive is its correction."""
    by_device: dict[tuple[int, str | None], _Verdicts] = {}
    judge = _Judge(series, owed)
    async for page in records_of(store, series, start, end):
        async for stored in paced(page):
            record = decode(stored)
            by_device.setdefault((stored.time, record.device), {}).update(judge.verdicts(stored.time, record))
    by_stamp: dict[int, _Verdicts] = {}
    async for (stamp, _), verdicts in paced(by_device.items()):
        _merge(by_stamp.setdefault(stamp, {}), verdicts)
    return by_stamp


class _Judge:
    """Judges a series' records. Most have the same codes as the one before, so those are looked up only once."""

    def __init__(self, series: Series, owed: Sequence[str] | None) -> None:
        self._series, self._owed = series, owed
        self._shape: object = None
        self._sent_as: dict[str, str] = {}

    def verdicts(self, stamp: int, record: Record) -> _Verdicts:
        values, st, windows = record.values, record.st, self._series.windows
        shape = st, [(sent, each.get("code"), each.get("name"), *each) for sent, each in values.items()]
        if shape != self._shape:
            self._shape, self._sent_as = shape, self._look_up(record)
        verdicts: _Verdicts = {code: is_valid(values[sent], record.dialect) for code, sent in self._sent_as.items()}
        if windows.all:
            start, end = self._series.period(stamp)
            for code, sent in self._sent_as.items():
                verdicts[code] = verdicts[code] and not windows.in_maintenance(start, end, {sent: values[sent]}, st)
        if self._series.polled and not from_frame(record):
            verdicts |= {code: None for code, sent in self._sent_as.items() if is_lost(values[sent])}
        return verdicts

    def _look_up(self, record: Record) -> dict[str, str]:
        """For each graded code, the key of its reading."""
        values, st = record.values, record.st
        if self._owed:
            return {code: sent for code in self._owed if (sent := find_reading(values, code, st))}
        return {code: sent for sent, reading in values.items() if (code := measured_code(sent, reading, st))}


def _merge(into: _Verdicts, verdicts: _Verdicts) -> None:
    """One valid reading is enough for a slot, as when a standby analyser takes over."""
    into |= {code: valid for code, valid in verdicts.items() if valid or into.get(code) is None} if into else verdicts


def _count(day: list[_Verdicts], code: str) -> Count:
    came = [valid for slot in day if (valid := slot.get(code)) is not None]
    return Count(len(day), len(came), sum(came))


async def _newest_codes(store: Store, series: Series) -> list[str]:
    """Those of the series' kind. A station that never sent that kind owes the codes of its realtime records."""
    newest = await store.history.latest(series.station)
    chosen = [each for each in newest if each.kind == series.kind] or [e for e in newest if e.kind == "realtime"]
    codes = {
        measured_code(sent, reading, record.st)
        async for record in paced(map(decode, chosen))
        for sent, reading in record.values.items()
    }
    return sorted(filter(None, codes))
