"""When a station's records are due.

A station's records of one kind are a `Series` of slots, one interval apart. A slot is filled by any record
within half an interval of it. Times are Unix milliseconds.
"""

from collections.abc import AsyncIterator, Sequence
from datetime import date, timedelta, tzinfo

import msgspec
from msgspec.structs import replace

from envbridge.config.reports import Expected
from envbridge.config.stations import Station
from envbridge.stations.registry import Registry
from envbridge.stations.times import DAY, HOUR, MINUTE, SECOND, day_edges
from envbridge.stations.windows import windows_of
from envbridge.store import Store
from envbridge.store.log.history import decode
from envbridge.store.state.presence import Presence
from envbridge.store.types import FOREVER, Stored
from envproto.description import MinuteSeries, TimedReports, Timing
from envproto.protocols import PROTOCOLS
from envproto.record import READING_KINDS, Kind, Record
from envproto.reports.windows import Windows
from envproto.station import Peer, pinned_stamp

GRACE = 10 * MINUTE
"""How late a record may be before it is missed; a shorter interval is its own grace."""


class Series(msgspec.Struct, frozen=True, kw_only=True):
    """When a station's records of one kind are due."""

    station: str
    kind: Kind
    step: int | None
    """None if we do not know the interval, and so cannot tell what is missing."""
    since: int
    """No stamp before this is expected."""
    kept_since: int = 0
    """Older records may have expired."""
    anchor: int
    """A stamp that lies on a slot."""
    lag: int = 0
    """From a period's start to its stamp: the step, where the end is stamped."""
    length: int = 0
    """Of a period; 0 for an instant."""
    delay: int = 0
    """From a stamp to when its record is missed."""
    timed_reports: TimedReports | None = None
    only: MinuteSeries | None = None
    """Set if the station's other minute records do not count."""
    polled: bool = False
    """Whether some of its records may be ours, and only say that an instrument did not answer."""
    windows: Windows = msgspec.field(default_factory=Windows)

    @property
    def code(self) -> str | None:
        """That of the records that fill its slots, if not all of its kind do."""
        chosen = self.timed_reports or self.only
        return chosen.code if chosen else None

    def first_stamp(self, moment: int) -> int:
        """The earliest stamp of a period that starts at `moment`. An end may be stamped early, such as 00:59:59."""
        return moment + self.lag - self.lag // 12

    def may_have_expired(self, moment: int) -> bool:
        """Whether the record of a period that starts at `moment` may be gone."""
        return moment + self.lag < self.kept_since

    def period(self, stamp: int) -> tuple[int, int]:
        """What a stamp stands for. A statistic's is taken to the nearest minute."""
        start = nearest_slot(stamp - self.lag, 0, MINUTE) if self.length else stamp
        return start, start + self.length


async def series_of(
    store: Store, registry: Registry, station: str, kinds: Sequence[Kind] = READING_KINDS, owing: bool = False
) -> list[Series]:
    """One for each of these kinds that the station has sent, or owes by its `expected`.

    With `owing`, a station that has made contact by a station protocol owes its hours, even with no `expected`.
    """
    presence = await store.presence.get(station)
    settings = registry.stations.get(station) or Station(id="unregistered")
    peer, now = registry.peer(station, presence.learnt if presence else None), int(store.clock() * SECOND)
    wire = PROTOCOLS.get(presence.protocol if presence else settings.protocol or "")
    timed, expected = wire.timed_reports if wire else None, settings.expected
    owes = expected or (presence and wire and (owing or timed))
    owed = (expected and expected.kinds) or (("realtime" if timed else "hour",) if owes else ())
    since = (expected or Expected()).since
    found = []
    for kind in kinds:
        floor = now - int(store.retention_seconds[kind] * SECOND)
        oldest: Sequence[Stored] = ()
        if timed and kind == "realtime" and owes:
            series = _timed_series(timed, settings, station, presence, peer)
        elif timed and presence and kind not in owed:
            continue
        elif (oldest := await store.history.page(station, [kind], max(0, floor), FOREVER, limit=1)) or kind in owed:
            series = _series(station, kind, decode(oldest[0]) if oldest else None, settings, peer, presence, owed)
        else:
            continue
        first = series.first_stamp(edges_of(series, [since], peer.zone)[0]) if since and kind in owed else series.since
        # A longer retention does not bring back what has expired, unless that is fetched again.
        kept = int(await store.retention.kept_since(kind) * SECOND)
        floor = max(floor, min(kept, oldest[0].time) if oldest else kept)
        found.append(replace(series, since=max(floor, first), kept_since=kept))
    windows = await windows_of(store, station) if found else Windows()
    return [replace(series, windows=windows) for series in found]


def edges_of(series: Series, days: Sequence[date], here: tzinfo) -> list[int]:
    """As `day_edges`. Where timed reports are graded, the protocol says at which hour a day begins."""
    return day_edges(days, here, series.timed_reports.day_starts if series.timed_reports else 0)


def _timed_series(
    rules: TimedReports, settings: Station, station: str, presence: Presence | None, peer: Peer
) -> Series:
    """A terminal owes its timed reports from its first contact, even if none ever came."""
    step = (settings.realtime_interval or 0) * SECOND
    first_seen = int(presence.first_seen) * SECOND if presence else 0
    day_start = _a_midnight(peer) + rules.day_starts * HOUR
    return Series(
        station=station,
        kind="realtime",
        step=step or None,
        since=first_seen,
        anchor=day_start if rules.sample_codes else first_seen or _a_midnight(peer),
        delay=min(step, GRACE),
        timed_reports=rules,
    )


def _a_midnight(peer: Peer) -> int:
    """The phase of a station that has shown none."""
    return day_edges([date(2020, 1, 1)], peer.zone)[0]


def stamped_at_end(record: Record) -> bool:
    period = record.period
    return period is not None and period.end - record.time < record.time - period.start


def _ends_stamped(kind: Kind, oldest: Record | None, peer: Peer, timing: Timing) -> bool:
    """Whether the station stamps period ends. An old record's own period may predate learning that."""
    learnt = next((stamp for stamped, stamp in timing.stamp.items() if stamped == kind), None)
    habit = pinned_stamp(peer.settings, kind) or learnt
    if oldest is None or (habit and oldest.protocol in PROTOCOLS and oldest.code is not None):
        return habit == "end"
    return stamped_at_end(oldest)


def _series(
    station: str,
    kind: Kind,
    oldest: Record | None,
    settings: Station,
    peer: Peer,
    presence: Presence | None,
    owed: Sequence[Kind],
) -> Series:
    period = oldest.period if oldest else None
    length = (period.end - period.start) // timedelta(milliseconds=1) if period else 0
    wire = PROTOCOLS.get(presence.protocol if presence else oldest.protocol if oldest else settings.protocol or "")
    learnt = wire.timing(peer) if wire else Timing()
    step = {
        "realtime": (settings.realtime_interval or learnt.realtime_interval or 0) * SECOND,
        "minute": (settings.minute_interval or learnt.minute_interval or length // MINUTE) * MINUTE,
        "hour": settings.hour_interval * HOUR,
        "day": DAY,
    }[kind]
    dialect = oldest.dialect if oldest else settings.dialect
    analysis = wire.analysis_seconds.get(dialect or "", 0) * SECOND if wire and kind == "hour" else 0
    covers = 0 if analysis or kind == "realtime" else min(step, HOUR) if kind == "hour" else step
    lag = covers if _ends_stamped(kind, oldest, peer, learnt) else 0
    stamps = [int(oldest.time.timestamp() * SECOND)] if oldest else []
    # Realtime and minute uploads are switched on and off, so unless they are owed they count from their first record.
    contact = [int(presence.first_seen * SECOND) + lag] if presence and kind in ("hour", "day", *owed) else []
    return Series(
        station=station,
        kind=kind,
        step=step or None,
        since=min(stamps + contact, default=0),
        anchor=stamps[0] if stamps else _a_midnight(peer) + lag,
        lag=lag,
        length=covers,
        delay=covers - lag + analysis + min(step, GRACE),
        polled=bool(settings.statistics) or any(each and each.protocol == "modbus" for each in (oldest, presence)),
    )


def nearest_slot(stamp: int, phase: int, step: int) -> int:
    return phase + (stamp - phase + step // 2) // step * step


class _Code(msgspec.Struct):
    code: str | None = None


async def records_of(store: Store, series: Series, start: int, end: int) -> AsyncIterator[list[Stored]]:
    """The records that can fill its slots, a page at a time."""
    kinds = READING_KINDS if series.timed_reports else [series.kind]  # a rain gauge's timed reports are statistics
    async for page in store.history.pages(series.station, kinds, max(0, start), end):
        yield [each for each in page if not series.code or _counts(each, series)]


def _counts(stored: Stored, series: Series) -> bool:
    """Any sample would be near some slot, so only one that lies on a slot stands for a timed report."""
    code, rules = msgspec.json.decode(stored.body, type=_Code).code, series.timed_reports
    if rules and code in rules.sample_codes and series.step and (stored.time - series.anchor) % series.step == 0:
        return any(reading.get("Rtd") is not None for reading in decode(stored).values.values())
    return code == series.code


async def separated(store: Store, series: Series, start: int) -> list[Series]:
    """Each of the minute series that the station has sent since `start`, if its dialect has several. Else itself."""
    if series.kind != "minute" or series.only:
        return [series]
    first = await store.history.page(series.station, ["minute"], max(0, start), FOREVER, limit=1)
    if not first or not (wire := PROTOCOLS.get((record := decode(first[0])).protocol)):
        return [series]
    found = []
    for each in wire.minute_series.get(record.dialect or "", ()):
        step = each.minutes * MINUTE
        lag = step if series.lag else 0
        own = replace(series, only=each, step=step, length=step, lag=lag, delay=2 * step - lag, anchor=0)
        async for page in records_of(store, own, start, FOREVER):
            if page:
                found.append(own)
                break
    return found or [series]
