"""Instruments' exports: the files, and the cells of a row."""

import io
import zipfile
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import msgspec
import openpyxl

from envbridge.config.sources import Column, Source
from envbridge.files import xls as _xls  # noqa: F401 - the product imports it too late for coverage
from envbridge.files.sheets import SheetError, read_sheet
from envbridge.poller.sources.rows import RowError, read_row
from envproto import Peer, Settings
from fuzz.stations import NOW, pass_on
from tests.sources.test_formats import FILES


def _workbook_parts() -> dict[str, bytes]:
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["时间", "SO2"], [datetime.fromisoformat("2026-03-01T08:05"), 5.25], [True, "#N/A"]):
        book.active.append(row)
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "theme" not in name}


_PARTS = _workbook_parts()


def _xlsx(choice: int, content: bytes) -> bytes:
    """A sound workbook with one part replaced: no fuzzer guesses a ZIP file's checksums."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for index, (name, part) in enumerate(_PARTS.items()):
            archive.writestr(name, content if index == choice else part)
    return file.getvalue()


def fuzz_exports(data: bytes) -> None:
    """The first byte picks a part of a workbook, which the rest replaces. Otherwise the rest is a whole file."""
    choice, rest = sum(data[:1]), data[1:]
    with suppress(SheetError):
        file = _xlsx(choice, rest) if choice < len(_PARTS) else rest
        sheet = read_sheet(file, {"time": ["时间"], "SO2": []}, ["time"], is_export=True)
        msgspec.json.encode(sheet)


def fuzz_rows(data: bytes) -> None:
    """The cells of an instrument's export. The first byte picks how the source is set up."""
    mode = sum(data[:1])
    source = Source(
        station="A",
        folder=Path(),
        columns=(Column(column="value", code="w01018", flag="flag"),),
        time=("date", "time") if mode & 1 else "time",
        time_format=(None, "unix", "%d/%m/%Y %H:%M", "%Y%m%d %H%M%z")[mode >> 1 & 3],
        decimal="," if mode & 8 else ".",
        missing=("-999",),
        kind=("realtime", "hour", "day", "day")[mode >> 4 & 3],
        stamp="end",
    )
    cells = [*data[1:].decode(errors="replace").split("|"), "", "", ""]
    with suppress(RowError):
        row = dict(zip(("time", "value", "flag", "date"), cells, strict=False))
        pass_on(read_row(source, Peer(Settings(id="A")), row, NOW))


EXPORT_SEEDS = [
    *(bytes([index]) + part for index, part in enumerate(_PARTS.values())),
    *(b"\xff" + file for file in FILES.values()),
    *(b"\xff" + '时间|SO2\r\n"08:05\n"|="5"\r\n'.encode(encoding) for encoding in ("gbk", "utf-16", "utf-8-sig")),
]
ROW_SEEDS = [
    "\0002026年3月1日 下午 1:05:09.5|１,234.5|N".encode(),
    b"\0012:05:00+09:00|-1e3||2026-03-01",
    b"\0021772323500|-999",
    b"\03401/03/2026 08:05|1,5",
    b"\04620260301 0805+0800|1",
]
