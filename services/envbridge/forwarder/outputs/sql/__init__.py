"""The SQL output: PostgreSQL, MySQL or MariaDB, and SQLite. Only `database` and `tables` need SQLAlchemy."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from envbridge.app.context import Context
from envbridge.config.outputs import OutputSection
from envbridge.forwarder.outputs.base import Output, Unavailable
from envbridge.forwarder.outputs.sql.engine import create_engine
from envbridge.store import Stored
from envbridge.tasks import start_thread

MAX_UNANSWERED = 4
"""Calls that timed out and still hold a thread and a connection."""


class SqlOutput(Output):
    """Writes each batch in one transaction, off the event loop."""

    def __init__(self, section: OutputSection, context: Context) -> None:
        from envbridge.forwarder.outputs.sql.database import Database  # `check` names SQLAlchemy if it is missing

        super().__init__(section, context)
        self._database = Database(create_engine(section), section.timeout)
        self._calls: list[Future[None]] = []

    @classmethod
    def check(cls, section: OutputSection) -> None:
        create_engine(section)

    async def connect(self) -> None:
        await self._call(self._database.prepare)

    async def write(self, records: Sequence[Stored]) -> None:
        await self._call(lambda: self._database.insert(records))

    async def close(self) -> None:
        await asyncio.wrap_future(start_thread(self._database.close))

    async def _call(self, function: Callable[[], None]) -> None:
        self._calls = [call for call in self._calls if not call.done()]
        if len(self._calls) >= MAX_UNANSWERED:
            raise Unavailable(f"the database has not answered on {MAX_UNANSWERED} connections")
        self._calls.append(start_thread(function))
        await asyncio.wrap_future(self._calls[-1])
