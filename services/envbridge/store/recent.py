"""The newest records, kept in memory so that a reader that keeps up need not fetch, check and decompress them."""

from collections.abc import Sequence

from msgspec import Raw
from msgspec.structs import replace

from envbridge.store.types import Entry, Row, Stored

MAX_SIZE = 4 * 2**20
"""Bytes of JSON. At the peak rate a reader lags by thousands of records, and with less it costs a tenth more CPU."""


class Recent:
    """A cache of records with consecutive `seq`. It stays empty unless the database sets `seq` on written rows."""

    def __init__(self) -> None:
        self._records: list[Stored] = []
        self._size = 0

    def add(self, entries: Sequence[Entry], rows: Sequence[Row]) -> None:
        """Call it once the rows are stored. They have consecutive `seq`, or none if they were duplicates."""
        new = [  # The JSON is copied because the encoder leaves a third of its buffer unused.
            Stored(0, row.seq, e.station, e.kind, e.time, e.received, Raw(memoryview(e.body).tobytes()))
            for e, row in zip(entries, rows, strict=True)
            if row.seq
        ]
        if new and self._records and new[0].seq != self._records[-1].seq + 1:
            self.clear()
        self._records += new
        self._size += sum([len(record.body) for record in new])
        excess = 0
        while self._size > MAX_SIZE:
            self._size -= len(self._records[excess].body)
            excess += 1
        del self._records[:excess]

    def clear(self) -> None:
        self._records, self._size = [], 0

    def read(self, after: int, limit: int) -> list[Stored]:
        """The records after a seq, if the first is cached. Returns copies, as readers compare records by identity."""
        start = after + 1 - self._records[0].seq if self._records else -1
        return list(map(replace, self._records[start : start + limit])) if start >= 0 else []
