"""An instrument's own SQL table. It is only ever read."""

import asyncio
import re
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import sqlalchemy as sa
from sqlalchemy.exc import NoSuchTableError, SQLAlchemyError

from envbridge.app.context import Context
from envbridge.config.sources import Source
from envbridge.files.text import UNDECODABLE, decode_marked
from envbridge.poller.sources.importer import RowImporter, SourceRow, SourceUnreachable, digest
from envbridge.tasks import start_thread

PAGE = 5000
LOOK_BACK = 1000
"""How many of the last rows are read again, to find those that were committed late or changed."""
TIMEOUT = 120.0

_KEY_TYPES: dict[str, Callable[[str], object]] = {
    "int": int,
    "float": float,
    "str": str,
    "Decimal": Decimal,
    "date": date.fromisoformat,
    "datetime": datetime.fromisoformat,
}
_SORTS_AS_TIME = re.compile(r"\d{4}\D\d\d\D\d\d(\D+\d\d(\D.*)?)?|\d{8,17}")

T = TypeVar("T")


class _Cursor(msgspec.Struct, frozen=True):
    """The key from which rows are read."""

    type: str
    text: str
    refused_under: str | None = None
    """A digest of the settings, if a row was rejected. When they change, the table is read again."""


class SqlSource:
    """Polls a table in order of its key, and imports the new rows."""

    def __init__(self, context: Context, source: Source, importer: RowImporter) -> None:
        self._source = source
        self._importer = importer
        self._engine = sa.create_engine(source.url or "", poolclass=sa.NullPool, hide_parameters=True)
        self._cursors = context.store.table("source-tables", _Cursor)
        self._key = source.key or source.time_columns[0]
        self._names = list(dict.fromkeys([self._key, *source.headers]))
        self._settings = digest(msgspec.structs.asdict(source) | {"url": None})
        self._last_page: set[str] = set()
        """The rows of the last page, which the next poll skips."""
        self._query: Future[Any] | None = None

    async def poll(self) -> None:
        at = f"{self._importer.name}-{digest(self._key)}"
        saved = await self._cursors.get(at)
        cursor = saved if saved and saved.refused_under in (None, self._settings) else None
        refused_under = cursor.refused_under if cursor else None
        while True:
            rows, keyless = await self._in_thread(self._fetch, cursor)
            if not await self._import_page([*rows, *keyless[:LOOK_BACK]]):
                refused_under = self._settings
            if rows:
                key = rows[max(len(rows) - LOOK_BACK, 0)][0]
                next_cursor = _Cursor(type(key).__name__, str(key), refused_under)
            else:  # the table was emptied, and its keys may start again
                next_cursor = None
            if len(rows) == PAGE and rows[0][0] == key:
                raise SourceUnreachable(
                    f"over {PAGE - LOOK_BACK} rows have the same {self._key}; set key to a unique column"
                )
            if next_cursor != saved:
                await self._cursors.put({at: next_cursor})
            cursor = saved = next_cursor
            if len(rows) < PAGE:
                break
        if len(keyless) > LOOK_BACK:
            raise SourceUnreachable(f"over {LOOK_BACK} rows have no {self._key}, and the rest of those are not read")

    async def _import_page(self, rows: list[tuple[Any, ...]]) -> bool:
        page = {repr(row): row for row in rows}
        new_rows = [
            SourceRow(f"the row with {self._key} {row[0]}", dict(zip(self._names, map(_text, row), strict=True)))
            for text, row in page.items()
            if text not in self._last_page
        ]
        all_valid = await self._importer.import_rows(self._source.table or "", new_rows)
        self._last_page = set(page)
        return all_valid

    async def _in_thread(self, function: Callable[..., T], *args: object) -> T:
        """Runs one query at a time, off the event loop."""
        try:
            if self._query and not self._query.done():
                raise TimeoutError
            query: Future[T] = start_thread(lambda: function(*args))
            self._query = query
            async with asyncio.timeout(TIMEOUT):  # before Python 3.12, `wait_for` can swallow a cancellation
                return await asyncio.wrap_future(query)
        except TimeoutError:
            raise SourceUnreachable(f"the database has not answered in {TIMEOUT:g} s") from None
        except NoSuchTableError:
            raise SourceUnreachable(f"the database has no table {self._source.table}") from None
        except SQLAlchemyError as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise SourceUnreachable(cause.replace(self._engine.url.password or "***", "***")) from None

    def _fetch(self, cursor: _Cursor | None) -> tuple[list[tuple[Any, ...]], list[tuple[Any, ...]]]:
        """A page of rows by key, and some of those that have no key."""
        source, url = self._source, self._engine.url
        if url.get_backend_name() == "sqlite" and "uri" not in url.query and not Path(url.database or "").is_file():
            raise SourceUnreachable(f"there is no file {url.database}")  # connecting would make one
        columns: dict[str, sa.ColumnClause[Any]] = {name: sa.column(name) for name in (*self._names, *source.where)}
        table = sa.table(source.table or "", *columns.values(), schema=source.schema)
        query = sa.select(*(columns[name] for name in self._names)).select_from(table)
        query = query.where(*(columns[name] == value for name, value in source.where.items()))
        key = columns[self._key]
        onward = key >= _KEY_TYPES[cursor.type](cursor.text) if cursor else key.is_not(None)
        with self._engine.connect() as connection:
            if not self._last_page:
                _decode_sqlite_text(connection, None, [])  # `encoding` is for cells; column names are UTF-8
                self._check_columns(connection, list(columns))
            _decode_sqlite_text(connection, source.encoding, source.cell_words)
            rows = [tuple(row) for row in connection.execute(query.where(onward).order_by(key).limit(PAGE))]
            keyless = [tuple(row) for row in connection.execute(query.where(key.is_(None)).limit(LOOK_BACK + 1))]
        self._check_keys([row[0] for row in rows])
        return rows, keyless

    def _check_columns(self, connection: sa.Connection, wanted: list[str]) -> None:
        found = sa.inspect(connection).get_columns(self._source.table or "", self._source.schema)
        names = [column["name"] for column in found]
        if absent := [name for name in wanted if name not in names]:
            raise SourceUnreachable(f"the table has no column {', '.join(absent)}; it has {', '.join(names)}")

    def _check_keys(self, keys: list[object]) -> None:
        """As text, 2026/3/10 comes before 2026/3/9, and new rows would be skipped."""
        for key in keys:
            as_time = isinstance(key, str) and not self._source.key and key[:1].isdigit()
            if type(key).__name__ not in _KEY_TYPES or (as_time and not _SORTS_AS_TIME.fullmatch(str(key))):
                raise SourceUnreachable(
                    f"rows cannot be put in order by {self._key}; set key to a column such as an id"
                )


def _decode_sqlite_text(connection: sa.Connection, encoding: str | None, expected: list[str]) -> None:
    """SQLite keeps whatever bytes a program gave it, often GBK, and one such cell would fail the whole query."""
    if isinstance(driver := connection.connection.driver_connection, sqlite3.Connection):
        driver.text_factory = lambda data: decode_marked(data, encoding, expected).replace(UNDECODABLE, "\ufffd")


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()
