import io
import subprocess
import sys
import zipfile

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from envbridge.config import ConfigError
from envbridge.config.codes_file import read_codes
from envbridge.config.stations import Station
from envbridge.config.stations_file import read_stations
from envbridge.files import excel_tables, sheets
from envbridge.files.sheets import SheetError, read_sheet
from envbridge.files.text import decode_text
from tests.support.basics import configure

TWO = [Station(id="01234567890123", name="北排口, 1号", password="012345"), Station(id="88888880000001")]
PLAIN = 'id,name,password\n01234567890123,"北排口, 1号",012345\n88888880000001,,\n'


def stations(data):
    return [entry.station for entry in read_stations(data)[0]]


def workbook(*sheets, formats=None):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet() if index else book.active
        for row in rows:
            sheet.append(row)
    for cell, shown_as in (formats or {}).items():
        book.active[cell].number_format = shown_as
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r").encode("utf-16"),
        "站点清单;;\n\nMN号（必填）;站点名称;密码\n01234567890123;北排口, 1号;012345\n;;\n88888880000001\n".encode(
            "gbk"
        ),
        "密码\t Name \tMN\n012345\t北排口, 1号\t'01234567890123\n\t\t８８８８８８８００００００１\n".encode(),
        'sep=;\nid;name;password\n="01234567890123";北排口, 1号;="012345"\nid;name;password\n88888880000001;;'.encode(),
        workbook(
            [["说明"]],
            [["标题"], [], ["MN", "名称", "密码"], ["01234567890123", "北排口, 1号", "012345"], [88888880000001]],
        ),
        workbook(
            [["id", "name", "password"], [1234567890123, "北排口, 1号", 12345, "a note"], [88888880000001.0]],
            formats={"A2": "0" * 14, "C2": "000000"},
        ),
    ],
    ids=["plain", "bom", "utf-16", "gbk-title", "tabs", "formulas", "xlsx", "xlsx-formats"],
)
def test_files_as_people_save_them(data):
    assert stations(data) == TWO


def test_every_kind_of_setting_has_a_column():
    header = "id,协议,补采,units,statistics.method,statistics.wet,hour_interval\n"
    [station] = stations(f'{header}A,HJ 212,是,w01018=g/L; 011=mg/L,flue-gas,"a21026, a21002",4'.encode())
    assert (station.protocol, station.backfill, station.hour_interval) == ("hj212", True, 4)
    assert station.units == {"w01018": "g/L", "011": "mg/L"}
    assert (station.statistics.method, station.statistics.wet) == ("flue-gas", ("a21026", "a21002"))


def test_the_standards_own_names():
    data = "MN,PW,协议版本,规约版本\nA,1234,HJ/T 212-2005,\nB,123456,2017.0,\n0123456789,1234,,SZY206—2021\n"
    assert stations(data.encode()) == [
        Station(id="A", password="1234", dialect="2005"),
        Station(id="B", password="123456", dialect="2017"),
        Station(id="0123456789", pw="1234", edition="2021"),
    ]


REFUSED = {
    r"row 2: edition: 'HJ212-2016' is not a choice": b"id,edition\nA,HJ212-2016\n",
    r"row 3: id 8\.88E\+13 was turned into a number.*format the column as Text": b"MN\nA\n8.88E+13\n",
    r"row 2: id 8,88E\+13": b"MN;name\n8,88E+13;x\n",
    r"row 2: id 1\.11010100010100E\+15": workbook([["MN"], [1110101000101001]]),
    r"row 2: id 1234567890123 is stored as a number.*leading zeros": workbook([["MN"], [1234567890123]]),
    r"row 2: password is stored as a number": workbook([["MN", "密码"], ["A", 12345]]),
    r"row 2: password was turned into a number": b"id,password\nA,1.23457E+11\n",
    r"row 2: id must be the SZY206 address": b"id,protocol\n123456789,szy206\n",
    r"row 3: id A is also in row 2": b"id\nA\nA\n",
    r"row 2: id: is missing": b"id,name\n,North\n",
    r"row 3: .*a note or a total": "id\nA\n合计：1\n".encode(),
    r"row 4: .*a note or a total": b"id,st\nA,31\nB,32\nTotal,63\n",
    r"row 2: st must be a system code": b"id,st\nA,32.0\n",
    r"row 2: has more cells": b"id,name\nA,North,outfall\n",
    r"row 2: name is the spreadsheet error #N/A": b"id,name\nA,#N/A\n",
    r"row 2: a quote is not closed": b'id,name\nA,"North\nB,South\n',
    r"row 2: a quote is not closed.*row 3: a quote": b'id,name\nA,"North\nB,"South\n',
    r"row 2: a quote is not closed where": b'id,name\nA,"North\nB,South"\n',
    r"row 1: a quote is not closed where": b'id,"name\nA,North\n',
    r"row 1: a quote is not closed": b'"a,b",id,"name\nx,A,North\n',
    r"row 3: holds bytes that are not": "id,name\nA,北排口\nB,".encode() + b"\xe9a\n",
    r"row 2: name: seems to hold the next row": b'id,name,st\nA,"North\nB,South",32\n',
    r"'pasword' meant to be password": b"id,pasword\nA,x\n",
    r"'id' and 'MN' both mean id": b"id,MN\n1,A\n",
    r"no header.*id \(MN": b"A,North\n",
    r"both hold such a table": workbook([["id"], ["A"]], [["id"], ["B"]]),
    r"old \.xls": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    r"not a sound XLSX": workbook([["id"]])[:200],
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_refused_names_its_row_and_remedy(words):
    with pytest.raises(SheetError, match=words):
        read_stations(REFUSED[words])


def test_what_a_csv_file_may_have_lost_is_pointed_out():
    _, warnings = read_stations(b"id,password\n123456789,\n1110101000101000,\nA,12345\n1110101000101001,123456\n")
    assert [warning[:5] for warning in warnings] == ["row 2", "row 3", "row 4"]


def test_a_zip_bomb_is_refused_unopened(monkeypatch):
    monkeypatch.setattr(excel_tables, "MAX_UNPACKED", 2**20)
    bomb = io.BytesIO(workbook([["id"], ["A"]]))
    with zipfile.ZipFile(bomb, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(2**20))
    with pytest.raises(SheetError, match="unpacks to more than 1 MiB"):
        read_stations(bomb.getvalue())


LIMITS = {
    "larger than 32 MiB": (32 * 2**20, lambda size: (b"id\nA\n" + (b" " * 2**16 + b"\n") * 513)[:size]),
    "first 30 rows": (30, lambda rows: b"title\n" * (rows - 1) + b"id\nA\n"),
    "more than 250,000 rows": (250_000, lambda rows: b"id" + b"\n" * (rows - 1) + b"A"),
    "a quote is not closed": (100, lambda lines: b'id,note\nA,"' + b"x\n" * (lines - 1) + b'x"\n'),
    "more than 500 columns": (500, lambda columns: b"id" + b",x" * (columns - 1) + b"\nA\n"),
}


@pytest.mark.parametrize("words", LIMITS)
def test_limits(words):
    most, make = LIMITS[words]
    assert stations(make(most)) == [Station(id="A")]
    with pytest.raises(SheetError, match=words):
        stations(make(most + 1))


@pytest.mark.parametrize("limit", ["MAX_CELLS", "MAX_UNPACKED"])
def test_limits_of_a_workbook(monkeypatch, limit):
    data = workbook([["id", "name"], ["A", "North"]])
    unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    most = 4 if limit == "MAX_CELLS" else unpacked
    monkeypatch.setattr(excel_tables, limit, most)
    assert stations(data)
    monkeypatch.setattr(excel_tables, limit, most - 1)
    with pytest.raises(SheetError, match="split it"):
        stations(data)


@pytest.mark.parametrize(("limit", "most"), [("MAX_ROWS", 3), ("MAX_COLUMNS", 2), ("MAX_TITLE_ROWS", 2)])
def test_a_workbook_has_the_limits_of_text(monkeypatch, limit, most):
    data = workbook([["title"], ["id", "name"], ["A", "North"]])
    monkeypatch.setattr(sheets, limit, most)
    assert stations(data)
    monkeypatch.setattr(sheets, limit, most - 1)
    with pytest.raises(SheetError, match=f"{most - 1} (rows|columns)"):
        stations(data)


def test_a_row_of_millions_of_cells_is_refused_before_it_is_parsed():
    plain, wide = zipfile.ZipFile(io.BytesIO(workbook([["id"], ["A"]]))), io.BytesIO()
    row = b"<row>" + b"<c/>" * 5_000_000 + b"</row></sheetData>"
    with zipfile.ZipFile(wide, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in plain.namelist():
            archive.writestr(name, plain.read(name).replace(b"</sheetData>", row))
    with pytest.raises(SheetError, match="over 16,384 in a row"):
        stations(wide.getvalue())


@pytest.mark.parametrize(("before", "after"), [("0,x\n" * 60_000, ""), ("", "\0" * 500)], ids=["late", "nul-padded"])
def test_gbk_is_detected_among_much_else(before, after):
    data = f"t,flag\n{before}1,正常\n{after}".encode("gbk")
    assert read_sheet(data, {"flag": []}, ["flag"]).rows[-1].cells == {"flag": "正常"}


@pytest.mark.parametrize("encoding", ["utf-8", "gbk"])
def test_an_expected_header_settles_text_that_is_valid_in_two(encoding):
    [row] = read_sheet("状态\n校准\n".encode(encoding), {"flag": ["状态"]}, ["flag"]).rows
    assert row.cells == {"flag": "校准"}


@pytest.mark.parametrize("text", ["°C", "μS/cm", "闹斜", "\u200bA", "——", "# coding: gbk\n北排"])
def test_short_utf8_is_not_taken_for_gbk(text):
    assert decode_text(text.encode()) == text


def test_detection_keeps_little_memory():
    script = """
import tracemalloc
from envbridge.files.text import decode_text
tracemalloc.start()
assert decode_text("北排口".encode()) == decode_text("北排口".encode("gbk"))
assert tracemalloc.get_traced_memory()[0] < 5 * 2**20
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


def test_a_stated_encoding_settles_text_that_is_valid_in_two(tmp_path):
    files = {
        "stations.csv": "id,name\nA,校准\n",
        "codes.csv": "code,name\nx001,校准\n",
        "points.csv": "code,register,unit\nw01018,40001,校准\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="gbk")
    config = configure(
        tmp_path,
        stations_file="stations.csv",
        stations_file_encoding="gbk",
        codes_file="codes.csv",
        codes_file_encoding="gbk",
        devices=[{"station": "A", "url": "modbus-tcp://127.0.0.1:502", "points_file": "points.csv", "encoding": "gbk"}],
    )
    assert config.stations[0].name == "校准"
    assert config.codebook == read_codes(files["codes.csv"].encode())
    assert [point.unit for point in config.devices[0].instrument.points.values()] == ["校准"]


def test_a_header_may_have_line_breaks():
    [row] = read_sheet(b'time,"a\n(ppb)","b\n(ppb)"\n1,2,3\n', {"a": [], "b": []}, ["a", "b"]).rows
    assert (row.number, row.cells, row.fault) == (2, {"a": "2", "b": "3"}, None)


@given(st.integers(0, 5), st.integers(0, 8), st.sampled_from([b'"', b"\xff"]))
def test_no_row_is_lost_or_changed_by_damage_to_others(row, at, byte):
    lines = [b"%d,x,%d.5,y" % (n, n) for n in range(6)]
    lines[row] = lines[row][:at] + byte + lines[row][at:]
    rows = read_sheet(b"\n".join([b"t,a,v,b", *lines]), {"t": [], "v": []}, ["t"]).rows
    assert [row.number for row in rows] == list(range(2, 8))
    for n in set(range(6)) - {row}:
        assert (rows[n].cells, rows[n].fault) == ({"t": f"{n}", "v": f"{n}.5"}, None)


def test_a_file_of_settings_names_the_line_that_is_not_text():
    with pytest.raises(ValueError, match="in line 2"):
        decode_text("# 北排口\n".encode() + b"\xe9a")


def test_reading_goes_on_past_a_bad_row():
    data, columns = b"time,value\n1,#N/A\n2,5\n", {"time": [], "value": []}
    assert [bool(row.fault) for row in read_sheet(data, columns, ["time"]).rows] == [True, False]


def test_a_quoted_cell_may_end_in_another_separator():
    [row] = read_sheet(b'time,value\n1,"0=a;"\n', {"time": [], "value": []}, ["time"]).rows
    assert row.cells["value"] == "0=a;"


@pytest.mark.parametrize(
    ("cell", "encoding"),
    [("浏阳", "gbk"), ("校准", "utf-8"), ("µg/m³ μS °C Miloš", "utf-8"), ("Амур", "utf-8")],
)
def test_text_that_is_sound_in_two_encodings_is_read_as_it_was_meant(cell, encoding):
    [row] = read_sheet(f"flag\n{cell}\n".encode(encoding), {"flag": []}, ["flag"]).rows
    assert row.cells["flag"] == cell


@given(st.sampled_from([b"", b"id,name,units\n", b"PK\x03\x04"]), st.binary() | st.text(',;"=\n\r\0a1').map(str.encode))
def test_any_bytes_are_read_or_refused(opening, rest):
    try:
        assert all(station.id for station in stations(opening + rest))
    except SheetError as error:
        assert str(error)


def test_stations_file(tmp_path):
    (tmp_path / "stations.csv").write_text(PLAIN, encoding="gbk")
    assert list(configure(tmp_path, stations_file="stations.csv").stations) == TWO
    with pytest.raises(ConfigError, match=r"stations_file: .*absent\.csv cannot be read"):
        configure(tmp_path, stations_file="absent.csv")
