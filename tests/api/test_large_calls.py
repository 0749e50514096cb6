"""Large calls give other tasks a turn, and input that would fill the memory is refused."""

import asyncio
import io
import zipfile
from datetime import timedelta

import pytest
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS

from envbridge import tasks
from envbridge.api import station_edits
from envbridge.files import excel_tables, workbook
from envbridge.files.sheets import SheetError, read_sheet
from envbridge.store import StoreError
from tests.api.test_sheets import workbook as plain_workbook
from tests.support.basics import NOON, record

SHEET, STYLES = "xl/worksheets/sheet1.xml", "xl/styles.xml"


async def test_paced_lets_other_tasks_run(monkeypatch):
    monkeypatch.setattr(tasks, "SLICE", 0)
    seen = []
    asyncio.get_running_loop().call_soon(seen.append, "other")
    async for item in tasks.paced("ab"):
        seen.append(item)
    assert seen == ["a", "other", "b"]


async def test_latest_values_of_overlapping_wide_records(api):
    def wide(codes, value):
        values = {f"c{code:04}": {"Rtd": value} for code in reversed(codes)}
        return record(time=NOON + timedelta(seconds=value), values=values)

    await api.store(wide(range(600, 1500), 2), wide(range(1000), 1))
    due = [(f"c{code:04}", 1 if code < 600 else 2) for code in range(1500)]
    for pages in (await api.pages("/stations/A/latest"), await api.pages("/stations/A/latest", limit=750)):
        assert [(item["code"], item["reading"]["Rtd"]) for page in pages for item in page] == due
    lines = (await api.http.get("/stations/A/records?format=csv")).text.splitlines()
    assert len(set(lines)) == len(lines) == 1 + 1900


@pytest.mark.parametrize(
    ("route", "value", "count", "status", "words"),
    [
        ("/stations", b"{}", 1_300_000, 413, "more than 2,400,000 values"),
        ("/stations", b'{"id": "C", "units": [' + b"[]," * 90_000 + b"[]]}", 1, 413, "[0]: at most 256 KiB"),
        ("/stations", b"0", 2, 422, "[0]: Expected `object`"),
        ("/stations/A/records", b"0", 1_000_001, 422, "more than 1,000,000 values"),
    ],
    ids=["objects", "nested", "numbers", "records"],
)
async def test_json_of_countless_values(api, route, value, count, status, words):
    assert words in await api.refusal("POST", route, status, content=b"[%b]" % b",".join([value] * count))


async def test_an_import_that_the_store_breaks_off_says_how_far_it_came(api, monkeypatch):
    registry, fleet = api.context.registry, [{"id": f"S{number}"} for number in range(5)]
    put = registry.put

    async def failing(batch):
        if batch[0].id == "S2":
            raise StoreError("the disk is full")
        await put(batch)

    monkeypatch.setattr(station_edits, "MAX_LISTED", 2)
    monkeypatch.setattr(registry, "put", failing)
    assert "2 of 5 stations are done" in await api.refusal("POST", "/stations", 503, json=fleet)
    monkeypatch.setattr(registry, "put", put)
    again = await api.json("POST", "/stations", json=fleet)
    assert again == {"created": 3, "updated": 2, "warnings": [], "warning_messages": []}


def padded(part, before, padding, data=None):
    plain, changed = zipfile.ZipFile(io.BytesIO(data or plain_workbook([["id"], ["A"]]))), io.BytesIO()
    assert before in plain.read(part)
    with zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in plain.namelist():
            archive.writestr(name, plain.read(name).replace(before, padding * (name == part) + before))
    return changed.getvalue()


@pytest.mark.parametrize(
    ("part", "before", "padding", "words"),
    [
        (SHEET, b"</sheetData>", b"<row>" + b"<x/>" * 20_000 + b"</row>", "16,384 in a row"),
        (SHEET, b"</sheetData>", b"<row><c>" + b" " * 2**22 + b"</c></row>", "a row or a text of more than 2 MiB"),
        (SHEET, b"</sheetData>", b"<row/>" * 2000, "more than 1,000 rows"),
        (SHEET, b"</worksheet>", b"<x/>" * 2000, "too many styles"),
        (STYLES, b"</cellXfs>", b"<xf/>" * 2000, "too many styles"),
        (STYLES, b"</cellXfs>", (b"<xf/>" + b" " * 2**20) * 17, "too many styles"),
        ("xl/workbook.xml", b"</sheets>", b'<sheet name="B" sheetId="2" r:id="rId1"/>' * 9, "not a sound XLSX"),
    ],
    ids=["row", "text", "rows", "elements", "styles", "long-styles", "one-part"],
)
def test_a_workbook_that_unpacks_to_too_much(monkeypatch, part, before, padding, words):
    monkeypatch.setattr(workbook, "MAX_ITEMS", 1000)
    monkeypatch.setattr(workbook, "MAX_OTHER_ELEMENTS", 1000)
    assert read_sheet(padded(part, before, b""), {"id": []}, ["id"]).rows
    with pytest.raises(SheetError, match=words):
        read_sheet(padded(part, before, padding), {"id": []}, ["id"])


@pytest.mark.parametrize(
    ("strings", "words"),
    [("<si/>" * 2000, "different texts"), (f"<si><t>{'A' * 30_000}</t></si>", "of text; split it")],
    ids=["many", "long-and-often-shown"],
)
def test_too_much_in_shared_strings(monkeypatch, strings, words):
    monkeypatch.setattr(workbook, "MAX_ITEMS", 1000)
    monkeypatch.setattr(excel_tables, "MAX_UNPACKED", 100_000)
    data = padded(SHEET, b"</sheetData>", b'<row><c t="s"><v>0</v></c></row>' * 4)
    listed = f'<Override PartName="/xl/strings.xml" ContentType="{SHARED_STRINGS}"/>'
    file = io.BytesIO(padded("[Content_Types].xml", b"</Types>", listed.encode(), data))
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("xl/strings.xml", f'<sst xmlns="{SHEET_MAIN_NS}">{strings}</sst>')
    with pytest.raises(SheetError, match=words):
        read_sheet(file.getvalue(), {"id": []}, ["id"])


def test_a_line_of_more_cells_than_excel_has():
    assert read_sheet(b"id\nA" + b"," * 16_383, {"id": []}, ["id"]).rows[0].cells == {"id": "A"}
    with pytest.raises(SheetError, match="line 2: more than 16,384 cells"):
        read_sheet(b"id\nA" + b"," * 16_385, {"id": []}, ["id"])
