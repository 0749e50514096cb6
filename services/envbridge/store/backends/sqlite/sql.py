"""Running statements.

Every statement runs on a worker thread, and moves many rows in a single step. sqlite3 gives up the GIL at
each step and then queues for it behind the event loop, so a step per row would crawl under load.
"""

import asyncio
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import msgspec

T = TypeVar("T")

Connection: TypeAlias = sqlite3.Connection

_MAX_ROWS = 256
_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_IOERR_READ", "SQLITE_IOERR_SHORT_READ", "SQLITE_IOERR_CORRUPTFS")


class CorruptDataError(sqlite3.DatabaseError):
    """SQLite returned data that we never stored."""


def is_damage(error: BaseException) -> bool:
    """Whether the file is at fault, and not a full disk or a lock."""
    return isinstance(error, CorruptDataError) or getattr(error, "sqlite_errorname", "").startswith(_DAMAGE)


def connect(path: Path, mode: str = "rw") -> Connection:
    db = sqlite3.connect(
        f"{path.absolute().as_uri()}?mode={mode}", timeout=5, isolation_level=None, check_same_thread=False, uri=True
    )
    db.execute("PRAGMA temp_store = MEMORY")  # a container may have no /tmp
    return db


class Worker:
    """A connection and the one thread that uses it."""

    def __init__(self, path: Path, pragmas: str) -> None:
        self._db = connect(path)
        self._db.executescript(pragmas)
        self._thread = ThreadPoolExecutor(1, "sqlite")

    def run(self, function: Callable[..., T], *args: Any) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, function, self._db, *args)

    def close(self) -> None:
        self._thread.shutdown()
        self._db.close()


@contextmanager
def transaction(db: Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        with db:
            yield
    except sqlite3.OperationalError:
        # On a full disk the WAL cannot grow, but after a checkpoint it is reused from its start.
        with suppress(sqlite3.Error):
            db.executescript("PRAGMA wal_checkpoint")
        raise


def value(db: Connection, query: str, *args: object) -> Any:
    return db.execute(query, args).fetchall()[0][0]


def select(db: Connection, element: str, kind: Any, query: str, *args: object) -> list[Any]:
    """For each of the query's rows, in order, the JSON text `element` read as a `kind`."""
    text = value(db, f"SELECT CAST(group_concat({element}) AS BLOB) FROM ({query})", *args)
    try:
        return msgspec.json.decode(b"[%b]" % (text or b""), type=list[kind])
    except ValueError as error:
        raise CorruptDataError(f"a stored row is garbled: {error}") from None


def json(argument: object) -> str:
    return msgspec.json.encode(argument).decode()


def values_clauses(rows: Sequence[Sequence[object]]) -> Iterator[tuple[str, list[object]]]:
    """The rows as VALUES clauses with their arguments. Lengths are powers of two, to limit prepared statements."""
    start = 0
    while left := len(rows) - start:
        piece = rows[start : (start := start + min(_MAX_ROWS, 1 << left.bit_length() - 1))]
        yield _clause(len(piece), len(piece[0])), [cell for row in piece for cell in row]


@cache
def _clause(rows: int, columns: int) -> str:
    return "VALUES " + ",".join([f"({','.join('?' * columns)})"] * rows)
