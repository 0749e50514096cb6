"""Processors that follow the log, such as statistics. Retention waits for them as for a destination."""

from collections.abc import Mapping, Sequence

import msgspec

from envbridge.store.backend import Backend
from envbridge.store.state.tables import Table, key
from envbridge.store.types import Stored
from envproto.record import Kind


class ConsumerState(msgspec.Struct):
    """How far a consumer has got, and what it still needs."""

    name: str
    cursors: list[int]
    lookback: dict[Kind, float]
    """The kinds that it uses, and for how many seconds after it has read a record it may look at it again."""


def consumer_states(backend: Backend) -> Table[ConsumerState]:
    return Table(backend, "consumers", ConsumerState)


class Consumer:
    """A cursor on the log. Once it is registered, retention keeps the records that it has not committed."""

    def __init__(self, backend: Backend, name: str) -> None:
        self._backend = backend
        self._table = consumer_states(backend)
        self._name = name
        self._key = key(name)

    @property
    def start(self) -> list[int]:
        """The cursors before the oldest record."""
        return [0] * self._backend.partitions

    async def end(self) -> list[int]:
        return await self._backend.heads()

    async def register(self, lookback: Mapping[Kind, float]) -> None:
        def registered(found: dict[str, ConsumerState | None]) -> dict[str, ConsumerState]:
            known = found[self._key]
            wanted = ConsumerState(self._name, known.cursors if known else self.start, dict(lookback))
            return {} if wanted == known else {self._key: wanted}

        await self._table.update([self._key], registered)

    async def unregister(self) -> None:
        await self._table.update([self._key], lambda found: {self._key: None} if found[self._key] else {})

    async def read(self, cursors: Sequence[int], limit: int) -> list[Stored]:
        """About `limit` records that follow the cursors. An empty list means that there are no more."""
        return await self._backend.read(dict(enumerate(cursors)), limit)

    async def commit(self, cursors: Sequence[int]) -> None:
        """Saves the cursors: every record up to them has been processed."""

        def moved(found: dict[str, ConsumerState | None]) -> dict[str, ConsumerState]:
            known = found[self._key]
            if known is None or known.cursors == (further := list(map(max, known.cursors, cursors))):
                return {}
            return {self._key: msgspec.structs.replace(known, cursors=further)}

        await self._table.update([self._key], moved, sync=False)
