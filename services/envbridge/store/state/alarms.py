"""Our alarms, and what their processor remembers. They share a table, so that one write changes both."""

import secrets
from collections.abc import AsyncIterator, Iterable, Sequence

import msgspec
from msgspec.structs import replace

from envbridge.store.backend import Backend
from envbridge.store.state.tables import Table, key
from envbridge.tasks import TransientError
from envproto.alarms.tracks import Track
from envproto.record import Record

_PROGRESS = "progress"
_ALL, _OPEN, _STATE = "all/", "open/", "state/"


class Superseded(TransientError):
    """The stored progress is not the one that this process wrote last."""


class Progress(msgspec.Struct, tag=True):
    """How far the processor has read."""

    cursors: list[int]
    unsent: list[Record] = []
    """Alarm records that are decided, and may not be in the log yet."""
    version: str = ""
    """New at each write, so that a process which has lost the lease cannot write."""


class RuleState(msgspec.Struct, tag="StationState", omit_defaults=True):
    """What the rules remember about one station."""

    station: str
    since: float
    """When a rule first applied to it."""
    seq: int = 0
    """Its records up to here have been judged, even if they lie beyond the cursor."""
    received: float = 0
    """When the last of them arrived."""
    tracks: dict[str, dict[str, Track]] = {}
    """By rule, then by code and instrument."""

    def warnings(self) -> list[str]:
        return [track.mismatch for tracks in self.tracks.values() for track in tracks.values() if track.mismatch]


class StoredAlarm(msgspec.Struct, tag="Entry", omit_defaults=True):
    """One alarm, as its records."""

    raised: Record
    cleared: Record | None = None

    @property
    def id(self) -> str:
        assert self.raised.alarm
        return self.raised.alarm.id


class Acknowledgement(msgspec.Struct):
    """An operator's word that an alarm has been seen."""

    by: str
    time: float
    note: str


_Document = Progress | RuleState | StoredAlarm


class Alarms:
    """An entry is kept under its id, under its station, and while it is raised among the open ones."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._table: Table[_Document] = Table(backend, "alarms", _Document)  # type: ignore[arg-type]
        self.acknowledgements = Table(backend, "alarm-acknowledgements", Acknowledgement)

    async def progress(self) -> Progress:
        """A store that has none starts at the end of its log: what came before the rules is not judged."""
        while not isinstance(found := await self._table.get(_PROGRESS), Progress):
            first = {_PROGRESS: Progress(await self._backend.heads())}
            await self._table.update([_PROGRESS], lambda had, first=first: {} if had[_PROGRESS] else first)  # type: ignore[misc]
        return found

    async def commit(
        self, old: Progress, cursors: Sequence[int], states: Iterable[RuleState] = (), new: Sequence[Record] = ()
    ) -> Progress:
        """Stores all of it or nothing, and lists the `new` records as unsent. Raises Superseded."""
        progress = Progress(list(cursors), list(new), secrets.token_hex(8))
        ending = [_ALL + each.alarm.id for each in new if each.alarm and each.alarm.state == "cleared"]

        def change(found: dict[str, _Document | None]) -> dict[str, _Document | None]:
            stored = found[_PROGRESS]
            if not isinstance(stored, Progress) or stored.version != old.version:
                raise Superseded("another process has taken the alarms over, or the store went back")
            put: dict[str, _Document | None] = {_STATE + key(state.station): state for state in states}
            for record in new:
                assert record.alarm
                at = _ALL + record.alarm.id
                known = put.get(at) or found.get(at)
                entry = known if isinstance(known, StoredAlarm) else StoredAlarm(record)
                if record.alarm.state == "cleared":
                    entry = replace(entry, cleared=record)
                put |= dict.fromkeys(_keys(entry), entry) | {_OPEN + entry.id: None if entry.cleared else entry}
            return put | {_PROGRESS: progress}

        await self._table.update([_PROGRESS, *ending], change, sync=bool(new))
        return progress

    async def states(self) -> dict[str, RuleState]:
        return {each.station: each async for _, each in self._table.items(_STATE) if isinstance(each, RuleState)}

    async def states_of(self, stations: Iterable[str]) -> list[RuleState | None]:
        found = await self._table.get_many([_STATE + key(station) for station in stations])
        return [each if isinstance(each, RuleState) else None for each in found]

    async def get(self, identifier: str) -> StoredAlarm | None:
        found = await self._table.get(_ALL + key(identifier))
        return found if isinstance(found, StoredAlarm) else None

    async def newest(self, station: str | None, only_open: bool, before: str | None) -> AsyncIterator[StoredAlarm]:
        """By the time that they began. With a station, `only_open` is not applied."""
        prefix = key("station", station, "") if station is not None else _OPEN if only_open else _ALL
        async for _, entry in self._table.items(prefix, before and prefix + key(before), reverse=True):
            if isinstance(entry, StoredAlarm):
                yield entry

    async def count_open(self) -> int:
        return await self._table.count(_OPEN)

    async def expire(self, before: float) -> None:
        """Forgets the alarms that were cleared before then."""
        async for _, entry in self._table.items(_ALL):
            if isinstance(entry, StoredAlarm) and entry.cleared and entry.cleared.received.timestamp() < before:
                await self.acknowledgements.put({entry.id: None}, sync=False)
                await self._table.put(dict.fromkeys(_keys(entry)), sync=False)


def _keys(entry: StoredAlarm) -> list[str]:
    return [_ALL + entry.id, key("station", entry.raised.station, entry.id)]
