"""The limits of files and tables, each at its stated value and one step beyond."""

import io
import shutil
import sqlite3
import zipfile
from contextlib import closing

import pytest
import xlwt

from envbridge.app.context import open_context
from envbridge.config.codes_file import read_codes
from envbridge.files.sheets import SheetError, read_sheet
from envbridge.poller.sources.folder import _list_exports
from envbridge.poller.sources.importer import RowImporter, SourceUnreachable
from envbridge.poller.sources.sql import SqlSource
from tests.api.test_large_calls import SHEET, padded
from tests.sources.support import COLUMNS
from tests.support.basics import Clock, configure


def export(data):
    return read_sheet(data, {"id": []}, ["id"], is_export=True).rows


def codes(data):
    return list(read_codes(data))


def xls_of(sheets):
    book, file = xlwt.Workbook(), io.BytesIO()
    first, *_ = (book.add_sheet(str(number)) for number in range(sheets))
    first.write(0, 0, "id")
    first.write(1, 0, "A")
    book.save(file)
    return file.getvalue()


def xlsx_row(cells):
    return padded(SHEET, b"</sheetData>", b"<row>%b</row>" % (b"<c/>" * cells))


def xlsx_of_parts(count):
    file = io.BytesIO(xlsx_row(0))
    with zipfile.ZipFile(file, "a") as archive:
        for number in range(count - len(archive.namelist())):
            archive.writestr(f"xl/media/{number}.png", b"")
    return file.getvalue()


# The stated limit, the reader and what makes a file of that size, and words of the refusal of one more.
LIMITS = {
    "codes": (20_000, codes, lambda n: b"code,unit\n" + b"".join(b"X%d,OU\n" % k for k in range(n)), "20,000 rows"),
    "a code's text": (100, codes, lambda n: b"code,name\nX," + b"x" * n, "at most 100"),
    "depth of XML": (100, export, lambda n: b"<a>" * (n - 1) + b'<r id="A"/>' + b"</a>" * (n - 1), "100 deep"),
    "sheets of XLS": (256, export, xls_of, "256 sheets"),
    "cells in a line of CSV": (16_384, export, lambda n: b"id\nA" + b"," * (n - 1), "16,384 cells"),
    "parts of XLSX": (10_000, export, xlsx_of_parts, "10,000 sheets and pictures"),
    "cells in a row of XLSX": (16_384, export, xlsx_row, "16,384 in a row"),
}


@pytest.mark.parametrize("limit", LIMITS)
def test_a_file(limit):
    most, read, make, words = LIMITS[limit]
    assert read(make(most))
    with pytest.raises(SheetError, match=words):
        read(make(most + 1))


@pytest.mark.parametrize(
    ("most", "keys", "words"),
    [
        pytest.param(
            4000,
            lambda n: [0] * n + list(range(1, 1001)),
            "over 4000 rows have the same id",
            marks=pytest.mark.integration,
        ),
        (1000, lambda n: [None] * n, "over 1000 rows have no id"),
    ],
    ids=["one key", "no key"],
)
async def test_rows_of_a_table(tmp_path, most, keys, words):
    async def poll(count):
        path = tmp_path / f"{count}.db"
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("CREATE TABLE data (id, time, SO2)")
            rows = [(key, "2026-03-01 08:00", number) for number, key in enumerate(keys(count))]
            database.executemany("INSERT INTO data VALUES (?, ?, ?)", rows)
        source = {"station": "A", "url": f"sqlite:///{path}", "table": "data", "key": "id", "time": "time"}
        config = configure(tmp_path, data_dir=str(count), sources=[source | {"columns": COLUMNS}])
        async with open_context(config, Clock()) as context:
            await SqlSource(context, config.sources[0], RowImporter(context, config.sources[0])).poll()
            return len(await context.store.backend.read({0: 0}, 10_000))

    assert await poll(most) == len(keys(most))
    with pytest.raises(SourceUnreachable, match=words):
        await poll(most + 1)


@pytest.mark.integration
def test_a_folder_of_100000_exports(tmp_path):
    folder = tmp_path / "exports"
    folder.mkdir()
    for name in "ab":  # a file system may allow a file only 65,000 names
        (tmp_path / name).write_text("id\n")
    for number in range(100_000):
        (folder / f"{number}.csv").hardlink_to(tmp_path / "ab"[number % 2])
    assert len(_list_exports(folder, "*")) == 100_000
    (folder / "more.csv").write_text("id\n")
    with pytest.raises(SourceUnreachable, match="more than 100,000 exports"):
        _list_exports(folder, "*")
    shutil.rmtree(folder)
