"""The audit log: who changed what and when. Secrets are masked here, before anything is stored."""

import asyncio
import logging
import re
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager
from itertools import chain, islice
from typing import Any

import msgspec
from msgspec.structs import replace
from prometheus_client import Counter

from envbridge.refusals import Refused
from envbridge.store.backend import Backend
from envbridge.store.state.commands import MASK, new_id
from envbridge.store.state.tables import PAGE, Table
from envbridge.store.types import StoreError
from envbridge.tasks import attempt, run_shielded
from envproto.protocols import SECRET_SETTINGS

log = logging.getLogger(__name__)

RETENTION = 400 * 86400
KEPT = 100_000
MAX_LISTED = 20_000
"""Changes of one action. One more entry counts the rest."""
MAX_VALUES = 2048
"""Bytes of JSON in `before`, and in `after`."""
TOO_LARGE = "(too large to keep)"
_FEWEST = 1000
_STORE_BYTES_PER_ENTRY = 5000
"""In a small store fewer are kept, so that they take about a tenth of its limit."""
_WRITE_SECONDS = 2.0

_EVICTED = Counter("envbridge_audit_evicted", "Audit entries that were removed before their time, for lack of room")
_encode = msgspec.json.Encoder(enc_hook=str).encode
_SECRET = re.compile(r"(.*_)?(password|secret|token|key|headers)")
_URL = re.compile(r"(?P<scheme>[\w+-]+://)(?P<login>.*@)?(?P<host>[^/?]*)(?P<path>[^?]*)(?P<query>\?.*)?", re.DOTALL)


class Change(msgspec.Struct, frozen=True):
    """One thing's values before and after, as anything that msgspec encodes. None means that it did not exist."""

    subject: str
    before: Any = None
    after: Any = None
    station: str | None = None


class StoredChange(msgspec.Struct, kw_only=True, omit_defaults=True):
    """One change, as stored."""

    time: float
    actor: str
    action: str
    peer: str | None = None
    routine: bool = False
    """It needed less than the admin role. When the log is full, these go first."""
    finished: bool = False
    """If not, the action is still running or broke off, and may have taken effect."""
    subject: str = ""
    station: str | None = None
    before: Any = None
    after: Any = None


class Action:
    """A request or a reload in progress, which collects its changes."""

    def __init__(self) -> None:
        self.batches: list[Iterable[Change]] = []

    def note(self, change: Change) -> None:
        self.batches.append([change])

    def note_all(self, changes: Iterable[Change]) -> None:
        """They are read after the action, a page at a time, so a generator of many does not hold up the loop."""
        self.batches.append(changes)


class Audit:
    """Writes and trims the log. While the store refuses writes, entries wait in memory."""

    def __init__(self, backend: Backend, clock: Callable[[], float], size_limit: Callable[[], int | None]) -> None:
        self._clock = clock
        self._size_limit = size_limit
        self.table = Table(backend, "audit", StoredChange)
        """In order of time."""
        self._unsaved: dict[str, StoredChange | None] = {}
        self._saving = asyncio.Lock()
        self._written = 0

    @asynccontextmanager
    async def recording(
        self,
        actor: str,
        action: str,
        subject: str = "",
        *,
        station: str | None = None,
        peer: str | None = None,
        routine: bool = False,
        into: Action | None = None,
    ) -> AsyncIterator[Action]:
        """Logs the block: an entry for each change that it notes, or else one with no values.

        An unfinished entry is written first, so that a crash leaves a trace. A block that raises Refused before it
        has noted a change leaves none.
        """
        now, collected = self._clock(), into or Action()
        identifier = new_id(now)
        first = StoredChange(
            time=now, actor=actor, action=action, peer=peer, routine=routine, subject=subject, station=station
        )
        await self._put({f"{identifier}-{0:05}": first}, sync=False)
        try:
            yield collected
        except Exception as error:
            if isinstance(error, Refused) and not collected.batches:
                await self._put({f"{identifier}-{0:05}": None}, sync=False)
            else:
                await self._finish(identifier, first, collected)
            raise
        await self._finish(identifier, replace(first, finished=True), collected)

    async def _finish(self, identifier: str, first: StoredChange, collected: Action) -> None:
        changes = chain.from_iterable(collected.batches)
        entries: dict[str, StoredChange | None] = {f"{identifier}-{0:05}": first}
        listed = unlisted = 0
        while page := list(islice(changes, PAGE // 2)):
            kept = page[: MAX_LISTED - listed]
            for entry in _entries(first, kept):
                entries[f"{identifier}-{listed:05}"] = entry
                listed += 1
            unlisted += len(page) - len(kept)
            await asyncio.sleep(0)
        if unlisted:
            entries[f"{identifier}-{listed:05}"] = replace(first, after={"not_listed": unlisted})
        await self._put(entries, sync=True)

    async def _put(self, entries: dict[str, StoredChange | None], sync: bool) -> None:
        """Does not fail: a full store must not prevent the change that makes room."""
        self._unsaved |= entries

        async def write_audit_log() -> None:
            try:
                async with asyncio.timeout(_WRITE_SECONDS):
                    await self.flush(sync)
            except TimeoutError:
                raise StoreError("the store did not answer in time") from None

        await attempt(write_audit_log)

    async def flush(self, sync: bool = True) -> None:
        async def save() -> None:
            while page := dict(islice(self._unsaved.items(), PAGE)):
                await self.table.put(page, sync or any(entry and entry.finished for entry in page.values()))
                for at, entry in page.items():
                    if self._unsaved[at] is entry:
                        del self._unsaved[at]
                self._written += len(page)

        if self._unsaved:
            await run_shielded(self._saving, save)

    async def maintain(self) -> None:
        """Writes what is waiting, and keeps the log to its size."""
        await self.flush()
        if self._written >= PAGE:
            await self.trim()

    async def trim(self, now: float = 0) -> None:
        """Removes the entries that are too many, and those that are too old at `now`."""
        self._written, limit = 0, self._size_limit()
        kept = min(KEPT, max(_FEWEST, limit // _STORE_BYTES_PER_ENTRY)) if limit else KEPT
        while old := [at for at, entry in await self.table.page() if entry.time < now - RETENTION]:
            await self.table.put(dict.fromkeys(old))
        removed = await self._remove_beyond(kept, routine_only=True)
        if removed := removed + await self._remove_beyond(kept, routine_only=False):
            log.warning("the audit log keeps %d entries, so %d were removed before their time", kept, removed)
            _EVICTED.inc(removed)

    async def _remove_beyond(self, kept: int, routine_only: bool) -> int:
        removed, after = 0, None
        excess = await self.table.count() - kept
        while excess > 0 and (page := await self.table.page(after=after)):
            if chosen := [at for at, entry in page if entry.routine or not routine_only][:excess]:
                await self.table.put(dict.fromkeys(chosen))
                removed += len(chosen)
                excess = await self.table.count() - kept  # counted again: another process may be trimming too
            after = page[-1][0]
        return removed


def key_after(milliseconds: int) -> str:
    """A key above those of all entries up to that time. See `new_id`."""
    return f"{(milliseconds + 1) * 1000:014x}"


def _entries(first: StoredChange, changes: Iterable[Change]) -> Iterator[StoredChange]:
    for change in changes:
        before, after = (msgspec.json.decode(_encode(each)) for each in (change.before, change.after))
        if isinstance(before, dict) and isinstance(after, dict):
            names = [name for name in before | after if before.get(name) != after.get(name)]
            before, after = ({name: each.get(name) for name in names} for each in (before, after))
        before, after = _shortened(_masked(before)), _shortened(_masked(after))
        yield replace(first, subject=change.subject, station=change.station, before=before, after=after)


def _masked(value: Any, name: str = "") -> Any:
    if value is not None and (name in SECRET_SETTINGS or _SECRET.fullmatch(name)):
        return MASK
    if isinstance(value, dict):
        return {inner: _masked(each, inner) for inner, each in value.items()}
    if isinstance(value, list):
        return [_masked(each) for each in value]
    if isinstance(value, str) and (url := _URL.fullmatch(value)):
        path = f"/{MASK}" if url["path"] and url["scheme"].startswith("http") else url["path"]  # a webhook's token
        login, query = f"{MASK}@" if url["login"] else "", f"?{MASK}" if url["query"] else ""
        return f"{url['scheme']}{login}{url['host']}{path}{query}"
    return value


def _shortened(value: Any) -> Any:
    """Leaves out the largest values until it fits."""
    if len(_encode(value)) <= MAX_VALUES:
        return value
    if isinstance(value, dict) and len(value) < 100:
        for name in sorted(value, key=lambda name: -len(_encode(value[name]))):
            value = value | {name: TOO_LARGE}
            if len(_encode(value)) <= MAX_VALUES:
                return value
    return TOO_LARGE
