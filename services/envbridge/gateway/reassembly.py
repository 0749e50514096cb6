"""Split messages and files. Each part is stored before it is acknowledged, and the parts become one record.

All state is in one table, changed by compare-and-swap, so any gateway can take the next part or finish up:

    open/STATION/KEY       the message being gathered
    parts/ID/INDEX         its parts
    closed/ID              a message that takes no more parts, until its record is stored
    done/STATION/KEY       the last message closed, to tell a late resend from a new message
"""

import asyncio
import logging
import secrets
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeAlias

import msgspec
from msgspec.structs import replace

from envbridge.app.context import Context
from envbridge.store import StoreError, entry
from envbridge.store.state.files import CHUNK
from envbridge.store.state.tables import Table, key
from envbridge.store.types import FOREVER
from envbridge.tasks import attempt, background, repeat
from envproto.events import Part, Received
from envproto.protocols import PROTOCOLS
from envproto.record import Record
from envproto.wire import Wire

log = logging.getLogger(__name__)

MAX_OPEN = 32
"""Unfinished messages of one station. Past that, its oldest is published as it is."""
MAX_MESSAGE = 2**20
MAX_FILE = 128 * 2**20
"""Bytes of parts. The 80 MiB of Base64 that the ambient-air draft allows fit, with their headers."""
MAX_TOTAL = 2**30
"""Bytes that the parts of all unfinished messages may take. One station's may take half of that."""
_TOTAL_SHARE = 4
"""In a small store, they may take this fraction of its limit."""
_PART_OVERHEAD = 200
_RECOUNT = 1.0  # seconds
_FILE_TIMEOUT_FACTOR = 10
_PUBLISH_LEASE = 6


class TooLarge(Exception):
    """A part is refused, as it would pass a limit."""


class _Message(msgspec.Struct, tag="message", kw_only=True):
    id: str
    station: str
    protocol: str
    key: str
    total: int
    file: bool
    learnt: dict[str, str]
    updated: float
    count: int = 0
    size: int = 0
    weight: int = 0
    """What its parts take in the store, with their frames."""
    asked: bool = False
    echoes: list[int] | None = []
    """While every part so far repeats one of the last message: their indexes."""


class _StoredPart(msgspec.Struct, tag="piece"):
    part: Part
    raw: bytes


class _Done(msgspec.Struct, tag="done"):
    id: str
    updated: float
    digests: dict[int, str] | None = None
    """Its parts' digests, once its record is stored. Until then the parts themselves are in the table."""
    file: bool = False


_Document: TypeAlias = _Message | _StoredPart | _Done


class Reassembler:
    """Stores the parts of split messages, and joins them when all have come or the wait is over."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._store = context.store
        self._table: Table[_Document] = context.store.table("splits", _Document)  # type: ignore[arg-type]
        self.timeout = context.config.gateway.split_timeout
        self._file_timeout = context.config.gateway.file_timeout or self.timeout * _FILE_TIMEOUT_FACTOR
        self._weights: Counter[str] = Counter()
        """By station, what its unfinished messages take. Other gateways' parts are added at each recount."""
        self._recount_at = 0.0
        self._late: set[tuple[str, float]] = set()
        """The `id` and `updated` of the messages that the last sweep found overdue."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await attempt(self.sweep)  # Before stations connect, or their next records could pass an unjoined message.
        async with background(self._keep_sweeping()):
            yield

    async def _keep_sweeping(self) -> None:
        await asyncio.sleep(pause := self.timeout / 10)
        await repeat(self.sweep, pause)

    async def add(self, wire: Wire, frame: Received, part: Part, now: float, asked: bool) -> list[Record]:
        """Stores a part. If it completes its message, stores the records too, and gives them."""
        # The stored file has the parts' content, so only its first raw frame is kept.
        piece = _StoredPart(part, b"" if part.file and part.index > 1 else frame.raw)
        station = frame.peer.settings.id
        at = key("open", station, part.key)
        while True:
            old = await self._table.get(at)
            if isinstance(old, _Message):
                message, held = old, await self._table.get(_part_key(old, part.index))
                if old.total != part.total or (isinstance(held, _StoredPart) and held.part.digest != part.digest):
                    await self._close(old)  # the station has begun another message
                    continue
            else:
                await self._limit_open(station)
                message, held = _begin(wire, frame, part, now), None
                await self._publish_previous(message)
            changes: dict[str, _Document | None] = {}
            if held is None:
                message = await self._extended(await self._charge(message, piece), part, changes)
                changes[_part_key(message, part.index)] = piece
            message = changes[at] = replace(message, updated=now, asked=message.asked or asked)
            if await self._swap(at, old, changes):
                if frame.note_parts_held and message.echoes is None:  # else it may only repeat one that is stored
                    frame.note_parts_held(message.count)
                return await self._close(message) if message.count == message.total else []

    async def sweep(self) -> None:
        """Publishes what has waited too long for the rest, and finishes what a crash interrupted."""
        if not await self._store.leads("splits", self.timeout / 3):
            return
        now, late_before, self._late = self._context.clock(), self._late, set()
        for folder in ("closed", "open", "done"):
            async for at, found in self._table.items(key(folder, "")):
                if isinstance(found, _Done) and found.updated < now - self._done_timeout(found):
                    await self._swap(at, found, {at: None})
                elif isinstance(found, _Message) and folder == "closed":
                    await attempt(partial(self._publish, found))  # one that fails must not hold up the rest
                elif isinstance(found, _Message) and found.count == found.total:
                    await attempt(partial(self._close, found))
                elif isinstance(found, _Message) and self._overdue(found, now):
                    # A step of the clock makes any message look overdue, so it has until the next sweep to go on.
                    self._late.add(seen := (found.id, found.updated))
                    if seen in late_before:
                        await attempt(partial(self._close, found))

    def _done_timeout(self, done: _Done) -> float:
        """A file's last part is sent again if its acknowledgement was lost, after as long a break as any other."""
        return max(self.timeout * _FILE_TIMEOUT_FACTOR, self._file_timeout if done.file else 0)

    def _overdue(self, message: _Message, now: float) -> bool:
        timeout = self._file_timeout if message.file else self.timeout
        return abs(now - message.updated) > timeout

    async def _charge(self, message: _Message, piece: _StoredPart) -> _Message:
        """Counts a part against the budgets, or raises TooLarge."""
        weight = len(piece.part.data) + len(piece.raw) + _PART_OVERHEAD
        total = min(MAX_TOTAL, (self._store.retention.limit or FOREVER) // _TOTAL_SHARE)
        if time.monotonic() >= self._recount_at:
            await self._recount()
        for whose, used, limit in (
            ("one station", self._weights[message.station], total // 2),
            ("all stations", self._weights.total(), total),
        ):
            if used + weight > limit:
                raise TooLarge(
                    f"the unfinished split messages of {whose} may take {limit:,} bytes at most in this store; "
                    "they are published as they are after gateway.split_timeout, or a file after gateway.file_timeout"
                )
        self._weights[message.station] += weight
        await self._store.retention.admit(weight)
        return replace(message, weight=max(message.weight, message.size) + weight)

    async def _recount(self) -> None:
        self._recount_at, weights = time.monotonic() + _RECOUNT, Counter[str]()
        for folder in ("open", "closed"):
            async for _, found in self._table.items(key(folder, "")):
                if isinstance(found, _Message):
                    weights[found.station] += max(found.weight, found.size)  # format 1 kept no weight
        self._weights = weights

    async def _extended(self, message: _Message, part: Part, changes: dict[str, _Document | None]) -> _Message:
        limit = MAX_FILE if part.file else MAX_MESSAGE
        if message.size + len(part.data) > limit:
            raise TooLarge(f"a split {'file' if part.file else 'message'} may have {limit:,} bytes at most")
        message = replace(message, count=message.count + 1, size=message.size + len(part.data))
        if message.echoes is None:
            return message
        if await self._last_digest(message, part.index) == part.digest:
            return replace(message, echoes=[*message.echoes, part.index])
        # This part differs, so the message is new. Repeats with a lower index belong to it; higher ones were resends.
        stale = [_part_key(message, index) for index in message.echoes if index > part.index]
        changes.update(dict.fromkeys(stale))
        return replace(message, echoes=None, count=message.count - len(stale))

    async def _last_digest(self, message: _Message, index: int) -> str | None:
        """The digest of the part with that index in the previous message."""
        done = await self._table.get(_done_key(message))
        if isinstance(done, _Done) and done.digests is None:
            if isinstance(piece := await self._table.get(_part_key(done, index)), _StoredPart):
                return piece.part.digest
            done = await self._table.get(_done_key(message))  # it may have been published meanwhile
        return (done.digests or {}).get(index) if isinstance(done, _Done) else None

    async def _limit_open(self, station: str) -> None:
        found = [each for _, each in await self._table.page(key("open", station, "")) if isinstance(each, _Message)]
        if len(found) >= MAX_OPEN:
            await self._close(min(found, key=lambda message: message.updated))

    async def _swap(self, at: str, old: _Document | None, changes: dict[str, _Document | None]) -> bool:
        return bool(await self._table.update([at], lambda found: changes if found[at] == old else {}))

    async def _close(self, message: _Message) -> list[Record]:
        at = key("open", message.station, message.key)
        changes: dict[str, _Document | None] = {at: None, key("closed", message.id): message}
        if message.echoes is None:  # Mark it done now: its last part is resent if publishing is slow or fails.
            changes[_done_key(message)] = _Done(message.id, self._context.clock(), file=message.file)
        return await self._publish(message) if await self._swap(at, message, changes) else []

    async def _publish_previous(self, message: _Message) -> None:
        """A resent part is acknowledged only once its record is stored, or the station's next record could pass it."""
        done = await self._table.get(_done_key(message))
        if isinstance(done, _Done) and isinstance(closed := await self._table.get(key("closed", done.id)), _Message):
            await self._publish(closed)

    async def _publish(self, message: _Message) -> list[Record]:
        """Safe to run again after a crash: the same parts give the same id, which the store leaves out."""
        closed, lease, holder = key("closed", message.id), [key("split", message.id)], secrets.token_hex(8)
        hold = partial(self._store.backend.hold, lease, holder, _PUBLISH_LEASE)
        if not await hold():
            raise StoreError(f"a split message of {message.station} is being joined elsewhere")
        try:
            if await self._table.get(closed) is None:
                return []
            try:
                async with background(repeat(hold, _PUBLISH_LEASE / 3)):
                    records, digests = await self._join(message)
            except StoreError:
                raise
            except Exception:  # It would fail on every retry, and its parts would never be freed.
                log.exception("cannot join a split message of %s, so it is given up", message.station)
                detail = f"its {message.count} parts could not be joined, and are given up; see the log"
                self._store.rejects.note(message.protocol, "", message.station, "split-given-up", detail, str)
                records, digests = [], {}
            await self._clear(message, digests)
            self._weights[message.station] = max(0, self._weights[message.station] - message.weight)
            return records
        finally:
            await self._store.backend.hold(lease, holder, 0)

    async def _clear(self, message: _Message, digests: dict[int, str]) -> None:
        gone = dict.fromkeys([key("closed", message.id), *(_part_key(message, n) for n in range(1, message.total + 1))])

        def cleared(found: dict[str, _Document | None]) -> dict[str, _Document | None]:
            done = found[_done_key(message)]
            if isinstance(done, _Done) and done.id == message.id and done.digests is None:
                return {**gone, _done_key(message): _Done(message.id, self._context.clock(), digests, message.file)}
            return dict(gone)

        await self._table.update([_done_key(message)], cleared)

    async def _join(self, message: _Message) -> tuple[list[Record], dict[int, str]]:
        pieces = (piece async for _, piece in self._table.items(key("parts", message.id, "")))
        if message.echoes is not None and not (message.count == message.total and message.asked):
            return [], {piece.part.index: "" async for piece in pieces if isinstance(piece, _StoredPart)}
        joiner = PROTOCOLS[message.protocol].joiner(self._context.registry.peer(message.station, message.learnt))
        digests, frames, content, chunks = {}, b"", bytearray(), 0
        async for piece in pieces:
            assert isinstance(piece, _StoredPart)
            digests[piece.part.index] = piece.part.digest
            frames += piece.raw
            content += joiner.add(piece.part)
            if len(content) >= CHUNK:
                await self._store.files.write(message.id, chunks, bytes(content))
                content, chunks = bytearray(), chunks + 1
        # Parts are missing if they were damaged, or if a publisher that outlasted its lease has finished after all.
        if len(digests) < message.count and (not digests or await self._table.get(key("closed", message.id)) is None):
            return [], digests
        if content:
            await self._store.files.write(message.id, chunks, bytes(content))
        records = joiner.finish(message.updated)
        for record in records:
            if record.file:
                await self._store.files.bind(record.station, record.id, message.id)
        # Even in a full store, which the parts may have filled.
        await self._store.writer.add_despite_limit([entry(record, frames, not message.asked) for record in records])
        return records, digests


def _begin(wire: Wire, frame: Received, part: Part, now: float) -> _Message:
    return _Message(
        id=secrets.token_hex(12),
        station=frame.peer.settings.id,
        protocol=wire.name,
        key=part.key,
        total=part.total,
        file=part.file,
        learnt=dict(frame.peer.learnt),
        updated=now,
    )


def _done_key(message: _Message) -> str:
    return key("done", message.station, message.key)


def _part_key(message: _Message | _Done, index: int) -> str:
    return key("parts", message.id, f"{index:05}")
