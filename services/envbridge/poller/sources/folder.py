"""A folder of CSV, Excel or XML exports. The files are only ever read."""

import asyncio
import codecs
import os
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePath
from stat import S_ISREG

import msgspec

from envbridge.app.context import Context
from envbridge.config.sources import Source
from envbridge.files.csv_tables import MAX_ROW_LINES
from envbridge.files.sheets import MAX_BYTES, Row, SheetError, is_read_whole, read_sheet
from envbridge.poller.sources.importer import RowImporter, SourceRow, SourceUnreachable, digest
from envbridge.store.state.tables import key

MAX_FILES = 100_000
_EXPORTS = frozenset({".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".xml"})


class _Progress(msgspec.Struct, frozen=True, omit_defaults=True):
    """How far a file has been imported."""

    version: tuple[int, int] | None = None
    """Its size and time of change, if it was read to the end."""
    length: int = 0
    content: str = ""
    """The digest of the first `length` bytes. While they stay the same, so do the first `rows` rows."""
    rows: int = 0
    refused_under: str | None = None
    """A digest of the settings, if anything was rejected. When they change, the file is read again."""


class _Fault(msgspec.Struct):
    """Why a file cannot be read."""

    cause: str
    since: float
    reported: bool = False


class FolderSource:
    """Polls a folder, and imports the new rows of its files."""

    def __init__(self, context: Context, source: Source, folder: Path, importer: RowImporter) -> None:
        self._clock = context.clock
        self._source = source
        self._folder = folder
        self._importer = importer
        self._table = context.store.table("source-files", _Progress)
        self._settings = digest(source)
        self._progress: dict[str, _Progress] | None = None
        self._unfinished: dict[str, tuple[tuple[int, int], float]] = {}
        """Files that may still be being written: their version, and since when they have had it."""
        self._faults: dict[str, _Fault] = {}

    async def poll(self) -> None:
        files = {key(self._importer.name, digest(str(path))): (path, version) for path, version in await self._list()}
        if self._progress is None:
            stored = self._table.items(key(self._importer.name, ""))
            self._progress = {
                file_key: read async for file_key, read in stored if read.refused_under in (None, self._settings)
            }
        for file_key, (path, version) in files.items():
            before = self._progress.get(file_key, _Progress())
            seen, since = self._unfinished.get(file_key, (None, 0))
            settled = seen == version and abs(self._clock() - since) >= self._source.settle
            if before.version != version and (seen != version or settled):
                after = await self._import_file(file_key, path, before, version, settled)
                await self._table.put({file_key: after})
                self._progress[file_key] = after
                self._unfinished[file_key] = version, self._clock()
                if after.version:
                    del self._unfinished[file_key]
        # An unmounted share looks empty, so an empty folder does not reset the progress.
        if files and (gone := self._progress.keys() - files.keys()):
            await self._table.put(dict.fromkeys(gone))
            self._progress = {file_key: read for file_key, read in self._progress.items() if file_key in files}
            self._unfinished = {file_key: state for file_key, state in self._unfinished.items() if file_key in files}
            self._faults = {file_key: fault for file_key, fault in self._faults.items() if file_key in files}

    async def _list(self) -> list[tuple[Path, tuple[int, int]]]:
        try:
            return await asyncio.to_thread(_list_exports, self._folder, self._source.pattern)
        except OSError as error:
            raise SourceUnreachable(f"the folder cannot be read: {error.strerror}") from None

    async def _import_file(
        self, file_key: str, path: Path, before: _Progress, version: tuple[int, int], settled: bool
    ) -> _Progress:
        origin, source = str(path.relative_to(self._folder)), self._source
        try:
            whole = await asyncio.to_thread(_contents, path)
            data = whole if settled and len(whole) == version[0] else _whole_lines(whole)
            columns = dict.fromkeys(source.headers, ())
            read = partial(read_sheet, data, columns, columns, source.encoding, source.cell_words, is_export=True)
            rows = (await asyncio.to_thread(read)).rows
        except (SheetError, OSError) as error:
            cause = f"cannot be read: {error.strerror}" if isinstance(error, OSError) else str(error)
            self._report_fault(file_key, path, cause, settled)
            # An OS error, such as a lock, can clear with no change to the file, so it is retried.
            final = settled and isinstance(error, SheetError)
            return _Progress(version, refused_under=self._settings) if final else before
        self._faults.pop(file_key, None)
        known = before if digest(data[: before.length]) == before.content else _Progress()
        # The last row known is read again: it may have been a line cut short.
        lines = [SourceRow(f"row {row.number}", row.cells, row.fault) for row in rows[max(known.rows - 1, 0) :]]
        all_valid = await self._importer.import_rows(origin, lines)
        refused_under = known.refused_under if all_valid else self._settings
        return _Progress(version if data == whole else None, len(data), digest(data), _stable_rows(rows), refused_under)

    def _report_fault(self, file_key: str, path: Path, cause: str, settled: bool) -> None:
        """Reports a fault once: when the file has settled or, if it is growing text, when the fault has lasted."""
        if file_key not in self._faults or self._faults[file_key].cause != cause:
            self._faults[file_key] = _Fault(cause, self._clock())
        fault, read_whole = self._faults[file_key], path.suffix.lower().startswith((".xls", ".xml"))
        lasts = not read_whole and abs(self._clock() - fault.since) >= self._source.settle
        if (settled or lasts) and not fault.reported:
            self._importer.reject(str(path.relative_to(self._folder)), "invalid-file", cause)
            fault.reported = True


def _stable_rows(rows: list[Row]) -> int:
    """The rows that appending cannot change. A fault near the end may be a quote that a later line will close."""
    near_end = range(max(len(rows) - MAX_ROW_LINES, 0), len(rows))
    return next((index + 1 for index in near_end if rows[index].fault), len(rows))


def _list_exports(folder: Path, pattern: str) -> list[tuple[Path, tuple[int, int]]]:
    """Oldest first, with their sizes and times of change."""
    next(folder.iterdir(), None)  # raises for a missing or forbidden folder, which glob does not
    # Listed as if they were files, so that each is reported as unreadable and holds up no other.
    found = [(path, (0, 0)) for path in _forbidden_subfolders(folder, pattern)]
    for path in folder.glob(pattern):
        hidden = path.name.startswith((".", "~"))  # an editor's lock, or a copy in progress
        if not hidden and (path.suffix.lower() in _EXPORTS or not pattern.endswith("*")):
            with suppress(FileNotFoundError):
                status = path.stat()
                if S_ISREG(status.st_mode) and status.st_size:
                    found.append((path, (status.st_size, status.st_mtime_ns)))
        if len(found) > MAX_FILES:
            raise SourceUnreachable(f"the folder has more than {MAX_FILES:,} exports; move old ones away")
    return sorted(found, key=lambda file: (file[1][1], file[0]))


def _forbidden_subfolders(folder: Path, pattern: str) -> set[Path]:
    """Those that the pattern leads into, and that glob passes over in silence."""
    parents = [str(parent).replace("**", "**/*") for parent in PurePath(pattern).parents[:-1]]
    reached = {path for parent in parents for path in folder.glob(parent)}
    return {path for path in reached if path.is_dir() and not os.access(path, os.R_OK | os.X_OK)}


def _contents(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_BYTES + 1)


def _whole_lines(data: bytes) -> bytes:
    """Drops an unterminated last line: `12.3` may be the start of `12.34`."""
    if is_read_whole(data) or len(data) > MAX_BYTES:
        return data
    encoding = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}.get(data[:2], "ascii")
    ends = [end.encode(encoding) for end in "\r\n"]
    return data[: max((data.rfind(end) + len(end) for end in ends if end in data), default=0)]
