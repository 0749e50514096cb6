"""Fetches missing statistics, or a terminal's timed reports, from stations that are online or asleep."""

import logging
from collections.abc import Iterator, Sequence
from datetime import datetime

import msgspec
from msgspec.structs import replace

from envbridge.app.context import Context
from envbridge.commands.service import Request
from envbridge.net.backoff import Backoff
from envbridge.refusals import Refused
from envbridge.stations.completeness import Gap, tally
from envbridge.stations.index import StationIndex
from envbridge.stations.series import Series, separated, series_of
from envbridge.stations.times import DAY, MINUTE, SECOND
from envbridge.store.state.commands import Command
from envbridge.store.state.tables import Table, key
from envproto.protocols import PROTOCOLS
from envproto.record import Kind

log = logging.getLogger(__name__)

SENDER = "backfill"
_USUAL_KINDS: tuple[Kind, ...] = ("hour", "day")
LOOK_BACK = 31 * DAY
MINUTES_LOOK_BACK = 3 * DAY
"""Shorter, since each check reads every stamp."""
_TIMED = {name for name, wire in PROTOCOLS.items() if wire.timed_reports}
_SLEEPING = {name for name, wire in PROTOCOLS.items() if wire.sleeps}
MAX_SLOTS = 24
"""Hours or days that one request asks for."""
ROUND = 5.0
MAX_CHECKS = 200
MAX_REQUESTS = 20
"""Stations checked, and requests made, in one round. Each station has one request at a time."""
CHECK_EVERY = 1800
"""Seconds between two checks of a station that stays online with nothing to fetch."""
EXPIRES_IN = 60
"""Seconds that a request waits. It is short, so that a stale one does not delay users' commands."""
WHILE_ASLEEP = 300
"""Seconds between two looks at a request that waits for a sleeping terminal."""
RETRY = Backoff(600, 86_400)
MAX_TRIES = 5


class Span(msgspec.Struct, frozen=True, array_like=True):
    """Stamps in Unix milliseconds, both included."""

    kind: Kind
    start: int
    end: int
    code: str | None = None
    """Of one minute series among several."""


class Progress(msgspec.Struct, kw_only=True):
    """One station's backfill state."""

    command: str | None = None
    asked: Span | None = None
    failures: int = 0
    not_before: float = 0
    closed: list[Span] = []
    """Spans that are not asked for again."""

    def gave_up(self, series: Series, stamp: int) -> bool:
        slack = (series.step or 0) // 2  # slots move a little with the stamps around them
        own = (s for s in self.closed if s.kind == series.kind and (not series.only or s.code == series.code))
        return any(s.start - slack <= stamp <= s.end + slack for s in own)


def progress_table(context: Context) -> Table[Progress]:
    return context.store.table("backfill", Progress)


async def fetchable(context: Context, station: str) -> list[Series]:
    """What is fetched unless a kind is named."""
    kinds: tuple[Kind, ...] = (*_USUAL_KINDS, "minute") if context.config.api.backfill_minutes else _USUAL_KINDS
    found = await series_of(context.store, context.registry, station, (*kinds, "realtime"))
    chosen = [series for series in found if series.step and (series.kind in kinds or series.timed_reports)]
    return await one_by_one(context, chosen, int(context.clock() * SECOND) - MINUTES_LOOK_BACK)


async def one_by_one(context: Context, found: Sequence[Series], start: int) -> list[Series]:
    """Parts the minute series that a station sends side by side, as each has its own gaps and its own request."""
    return [each for series in found for each in await separated(context.store, series, start)]


async def gaps_of(context: Context, series: Series, start: int, end: int) -> list[Gap]:
    """The gaps that the station can be asked to fill."""
    if series.timed_reports:
        start = max(start, int(context.clock() * SECOND) - series.timed_reports.look_back_days * DAY)
    return (await tally(context.store, series, start, end)).gaps


def pieces(series: Series, gaps: Sequence[Gap], progress: Progress) -> Iterator[Span]:
    """The gaps as spans that are small enough to ask for, without what was given up."""
    step = series.step or 1
    most = MAX_SLOTS * step if series.kind in _USUAL_KINDS else DAY
    code = series.only.code if series.only else None
    for gap in gaps:
        run: list[int] = []
        for stamp in range(gap.start, gap.end + 1, step):
            closed = progress.gave_up(series, stamp)
            if run and (closed or stamp - run[0] >= most):
                yield Span(series.kind, run[0], run[-1], code)
                run = []
            if not closed:
                run.append(stamp)
        if run:
            yield Span(series.kind, run[0], run[-1], code)


async def fetch(
    context: Context, series: Series, span: Span, sender: str, expires_in: float, over_http: bool = False
) -> Command:
    request = replace(request_for(context, series, span), expires_in=expires_in)
    return await context.commands.submit(series.station, request, sender, over_http=over_http)


def request_for(context: Context, series: Series, span: Span) -> Request:
    zone = context.registry.peer(series.station).zone

    def between(start: int, end: int) -> dict[str, str]:
        return {
            name: datetime.fromtimestamp(stamp // SECOND, zone).isoformat()
            for name, stamp in (("from", start), ("to", end))
        }

    if series.timed_reports:
        slack = (series.step or 0) // 2
        start, end = (span.start - slack) // MINUTE * MINUTE, -(-(span.end + slack) // MINUTE) * MINUTE
        return Request(command=series.timed_reports.command, params=between(start, end))
    which = series.only.params if series.only else {}
    return Request(command="get_history", params={"kind": span.kind, **which, **between(span.start, span.end)})


async def command_for(context: Context, series: Series, gap: Gap) -> str | None:
    """The command that would fetch the end of this gap, or None if the station cannot be asked for it."""
    if series.timed_reports and gap.end < context.clock() * SECOND - series.timed_reports.look_back_days * DAY:
        return None
    request = request_for(context, series, Span(series.kind, gap.end, gap.end))
    return request.command if await context.commands.can_take(series.station, request) else None


class Backfill:
    """Checks stations for gaps, and asks them for what is missing."""

    def __init__(self, context: Context, index: StationIndex) -> None:
        self._context = context
        self._index = index
        self._table = progress_table(context)
        self._next_check: dict[str, tuple[float, float]] = {}
        """By station: since when it was online at the last check, and when to check again."""

    async def round(self) -> None:
        context = self._context
        default, known = context.config.api.backfill, context.registry.stations
        chosen = {station.id: station.backfill for station in known.values() if station.backfill is not None}
        if not (default or any(chosen.values())) or not await context.store.leads("backfill", 12 * ROUND):
            return
        due = []
        for station, presence in (await self._index.presences()).items():
            if (presence.online or presence.protocol in _SLEEPING) and chosen.get(station, default):
                since, again = self._next_check.get(station, (None, 0))
                # A terminal may connect anew for each timed report, which is no sign of an outage.
                if since != presence.since and presence.protocol not in _TIMED:
                    again = 0
                if again <= context.clock():
                    due.append((again, station, presence.since, presence.protocol in _SLEEPING))
        requests = 0
        for _, station, since, sleeps in sorted(due)[:MAX_CHECKS]:
            self._next_check[station] = since, context.clock() + CHECK_EVERY  # also if the check fails
            again, asked = await self._check(station, sleeps)
            self._next_check[station] = since, again
            requests += asked
            if requests == MAX_REQUESTS:
                return

    async def _check(self, station: str, sleeps: bool) -> tuple[float, bool]:
        """Returns when to check again, and whether it made a request."""
        now = self._context.clock()
        progress = await self._table.get(key(station)) or Progress()
        if progress.command:
            command = await self._context.store.commands.get(progress.command)
            if command and not command.ended:
                return now + WHILE_ASLEEP * (sleeps and command.status == "queued"), False
            asked, progress = progress.asked, _concluded(progress, command, now)
            if asked and asked in progress.closed and command and not _answered(command):
                log.warning("gave up on missing %s records of %s: %s", asked.kind, station, command.error)
            await self._table.put({key(station): progress})
        if now < progress.not_before:
            return progress.not_before, False
        for series, span in await self._oldest_gaps(station, progress):
            expires_in = EXPIRES_IN + sleeps * (series.step or 0) / SECOND  # until the terminal next wakes
            try:
                command = await fetch(self._context, series, span, SENDER, expires_in)
            except Refused as refusal:  # its dialect may have no history of that kind
                log.debug("cannot fetch the missing %s records of %s: %s", span.kind, station, refusal)
            else:
                progress.command, progress.asked = command.id, span
                await self._table.put({key(station): progress})
                return now, True
        return now + CHECK_EVERY, False

    async def _oldest_gaps(self, station: str, progress: Progress) -> list[tuple[Series, Span]]:
        """The oldest gap of each kind, oldest first, since the station overwrites those first."""
        now = int(self._context.clock() * SECOND)
        found = []
        for series in await fetchable(self._context, station):
            look_back = MINUTES_LOOK_BACK if series.kind == "minute" else LOOK_BACK
            gaps = await gaps_of(self._context, series, now - look_back, now)
            if span := next(pieces(series, gaps, progress), None):
                found.append((series, span))
        return sorted(found, key=lambda pair: pair[1].start)


def _answered(command: Command) -> bool:
    return command.status == "succeeded" or command.no_data


def _concluded(progress: Progress, command: Command | None, now: float) -> Progress:
    closed = [span for span in progress.closed if span.end >= now * SECOND - LOOK_BACK]
    if command is None or command.status == "expired" or progress.asked is None:
        return Progress(closed=closed, failures=progress.failures)
    if _answered(command) or progress.failures + 1 >= MAX_TRIES:
        return Progress(closed=[*closed, progress.asked])
    return Progress(closed=closed, failures=progress.failures + 1, not_before=now + RETRY.delay(progress.failures))
