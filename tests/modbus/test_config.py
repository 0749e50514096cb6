import io

import openpyxl
import pytest

from envbridge.config import ConfigError
from envproto.modbus import Endpoint, Profile
from tests.modbus.rig import device
from tests.support.basics import configure

URL = "modbus-tcp://127.0.0.1:502"


def points(tmp_path, **keys):
    return configure(tmp_path, devices=[device(URL, **keys)]).devices[0].instrument.points


def one(**keys):
    return {"points": [{"code": "x", "register": 40001} | keys]}


@pytest.mark.parametrize(
    ("profile", "code", "name", "register"),
    [
        ("shanxi-water", "B01", "B01", 40001),
        ("shanxi-water", "011", "011", 40501),
        ("shanxi-water", "w01018", "w01018-Flag", 40509),
        ("shanxi-water", "041", "minute.041-Cou", 42817),
        ("shanxi-water", "060", "hour.060-Avg", 42941),
        ("shanxi-water", "101", "101-sample", 43385),
        ("shanxi-water", "Pfk", "Pfk", 43401),
        ("shanxi-gas", "S08", "S08", 40701),
        ("shanxi-gas", "B02", "B02-Rtp", 40803),
        ("shanxi-gas", "002", "002-ZsRtd", 41005),
        ("shanxi-gas", "030", "030", 43801),
        ("shanxi-gas", "32", "minute.32-ZsAvgP", 44035),
        ("shanxi-gas", "37", "hour.37-ZsAvgP", 44559),
        ("shanxi-gas", "099", "day.099-ZsAvgP", 44683),
        ("shanxi-gas", "Pfk", "Pfk-clock_minute", 44789),
    ],
)
def test_the_shanxi_maps_match_the_standards_tables(tmp_path, profile, code, name, register):
    assert points(tmp_path, profile=profile, codes=[code])[name].place == ("holding", register - 40001)


@pytest.mark.parametrize("name", ["shanxi-water", "shanxi-gas"])
def test_a_whole_shanxi_map_loads(tmp_path, name):
    slots = Profile.named(name).slots
    assert points(tmp_path, profile=name, codes=list(slots)).keys() >= set(slots)


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("modbus-tcp://plc", {"host": "plc", "port": 502, "framing": "tcp"}),
        ("rtu-tcp://[::1]:4001", {"line": "[::1]:4001", "framing": "rtu"}),
        ("rtu:///dev/ttyUSB0?baud=19200&parity=even&stopbits=2", {"baud": 19200, "parity": "E", "stopbits": 2}),
        ("dtu://Hut-7%0D%0A?framing=tcp", {"registration": b"Hut-7\r\n", "framing": "tcp"}),
        ("dtu://A?heartbeat=心+%FE", {"heartbeat": b"\xe5\xbf\x83+\xfe"}),
        ("dtu://00FE?hex=true&heartbeat=AA", {"registration": b"\x00\xfe", "heartbeat": b"\xaa"}),
    ],
)
def test_urls(url, expected):
    assert {key: getattr(Endpoint.parse(url), key) for key in expected} == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"url": "tcp://plc:502"}, "url: write modbus-tcp://"),
        ({"url": "rtu-tcp://plc"}, "a host and a port"),
        ({"url": "modbus-tcp://plc:99999"}, "a host and a port"),
        ({"url": "rtu://dev/ttyUSB0"}, "three slashes"),
        ({"url": "rtu:///dev/ttyUSB0?baudrate=9600"}, "it takes baud"),
        ({"url": "rtu:///dev/ttyUSB0?baud=fast"}, "baud"),
        ({"url": "dtu://"}, "registration packet"),
        ({"url": "dtu://A"}, 'protocol = "modbus"'),
        ({"url": "rtu-tcp://plc:1", "unit": 0}, "broadcast"),
        ({"backup_url": "x"}, "backup_url: write"),
        ({"points": []}, "give a profile"),
        ({"profile": "shanxi"}, "shanxi-gas, shanxi-water"),
        ({"profile": "shanxi-water"}, "list what the instrument measures"),
        ({"profile": "shanxi-water", "codes": ["11"]}, "no code '11'"),
        ({"profile": "shanxi-water", "codes": ["011", "011"]}, "given twice"),
        ({"profile": "shanxi-water", "codes": ["011"], "omit": ["rtp"]}, "no suffix or point 'rtp'"),
        ({"profile": "shanxi-water", "codes": ["011"], "flags": {"ok": "N"}}, "whole numbers"),
        ({"profile": "shanxi-water", "codes": ["011"], "set_clock": True}, "read and written"),
        ({"profile": "ambient-air", "codes": [f"a{n}" for n in range(201)]}, "room for 200 codes"),
        ({"codes": ["011"]}, "only for a profile"),
        ({"points_file": "none.csv"}, "cannot be read"),
        (one(register=0), "give table and address"),
        (one(register=40000), "give table and address"),
        (one(register=100, type="float32"), "a coil holds one bit"),
        (one(address=0), "either register"),
        (one(register=465536, type="float32"), "beyond address"),
        (one(tpye="int16"), "did you mean type"),
        (one(type="float"), "not a choice"),
        (one(type="string"), "length"),
        (one(missing=70000), "does not fit a uint16"),
        (one(type="float32", missing=10**40), "does not fit a float32"),
        (one(scale=0), "must not be 0"),
        (one(scale=float("nan")), "finite"),
        (one(at_4ma=0), "both at_4ma and at_20ma"),
        (one(register=30001, writable=True), "cannot be written"),
        (one(suffix="Flag"), "needs labels"),
    ],
)
def test_a_faulty_device_is_refused_with_the_remedy(tmp_path, keys, message):
    with pytest.raises(ConfigError, match=r"devices\[0\]") as error:
        configure(tmp_path, devices=[device(**{"url": URL} | keys)])
    assert message in str(error.value)


def test_devices_are_checked_against_each_other(tmp_path):
    with pytest.raises(ConfigError, match="give it a name"):
        configure(tmp_path, devices=[device(URL), device(URL, unit=2)])
    with pytest.raises(ConfigError, match="shares /dev/ttyS0"):
        configure(tmp_path, devices=[device("rtu:///dev/ttyS0"), device("rtu:///dev/ttyS0?baud=4800", station="B")])


def test_a_profile_file_with_a_point_replaced(tmp_path):
    (tmp_path / "meter.toml").write_text(
        'defaults = { type = "int32" }\n'
        'points = [{ register = 30001, stride = 10 }, { code = "clock", group = "setting", register = 40001 }]'
    )
    found = points(tmp_path, profile_file="meter.toml", codes=["a", "b", "c"], **one(code="a", register=30501))
    assert {name: (point.form, *point.place) for name, point in found.items()} == {
        "a": ("uint16", "input", 500),
        "b": ("int32", "input", 10),
        "c": ("int32", "input", 20),
        "clock": ("int32", "holding", 0),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("points = [", "meter.toml"),
        ("titel = 1", "titel"),
        ('points = [{ code = "a", registr = 1 }]', r"points\[0\].*registr"),
        ('points = [{ code = "a", register = 40001, stride = 2 }]', "leave code out"),
    ],
)
def test_a_faulty_profile_file(tmp_path, text, message):
    (tmp_path / "meter.toml").write_text(text)
    with pytest.raises(ConfigError, match=message):
        points(tmp_path, profile_file="meter.toml")


def workbook(*rows):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        b"code,register,type,order,scale,missing,writable\n011,40003,int32,CDAB,0.1,0x80000000,true\n",
        "点表\r\n\r\n编码;寄存器;数据类型;字节序;系数;缺失值;可写;备注\r\n011;４０００３;INT32;cdab;.1;-2147483648;是;x\r\n".encode("gbk"),
        workbook(["Code", "Register", "Type", "Order", "Scale", "Missing", "Writable"],
                 ["011", 40003.0, "int32", "CDAB", 0.1, 2147483648, True]),
    ],
    ids=["csv", "gbk", "xlsx"],
)  # fmt: skip
def test_points_from_a_sheet(tmp_path, data):
    (tmp_path / "points").write_bytes(data)
    (point,) = points(tmp_path, points=[], points_file="points").values()
    assert (point.name, point.place, point.writable) == ("011", ("holding", 2), True)
    assert (point.decode([123, 0]), point.decode([0, 0x8000])) == (12.3, None)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"code;register;scale\nx;40001;0,1\n", "row 2: scale is '0,1'"),
        (b"code,register\nx,40001\ny,40.002\n", "row 3: register"),
        (b"code,register\nx,\n", "row 2: give either"),
        (b"code,register\n", "no row"),
        (workbook(["code", "register"], [11, 40001]), "row 2: code 11 may have lost its leading zeros"),
        (b"code,register\n11,40001\n", "row 2: code 11 may have lost its leading zeros"),
        (b"code,register\n60,40001\n", "row 2: code 60 may have lost its leading zeros"),
        (b"code,register,scale\nx,40001,1,5\n", "row 2: has more cells than the header"),
        (b"code,register,unit\nx,40001,#N/A\n", "row 2: unit is the spreadsheet error"),
        (b"code,register,labels\nx,40001,0=N;0=D\n", "row 2: labels"),
        (b"code,register,labels\nx,40001,0=N;1:D\n", "row 2: labels"),
        (b"code,register,labels\nx,40001,on\n", "row 2: labels"),
    ],
    ids=range(12),
)
def test_a_faulty_sheet_names_the_row(tmp_path, data, message):
    (tmp_path / "points").write_bytes(data)
    with pytest.raises(ConfigError, match=message):
        points(tmp_path, points=[], points_file="points")


def test_a_code_of_gas_has_two_digits(tmp_path):
    (tmp_path / "points").write_bytes(b"code,register\n11,40001\n")
    assert list(points(tmp_path, points=[], points_file="points", st="31")) == ["11"]


@pytest.mark.parametrize(
    "cell",
    [
        "0=not running;1=on;*=?",
        "0 = not running, 1 = on, * = ?,",
        "0=not running\n1=on *=?",
        "0＝not running；1=on；*=?",
    ],
)
def test_a_label_in_a_sheet_may_hold_spaces(tmp_path, cell):
    (tmp_path / "points").write_text(f'code,register,labels\nx,40001,"{cell}"\n', encoding="utf-8")
    assert points(tmp_path, points=[], points_file="points")["x"].labels == {"0": "not running", "1": "on", "*": "?"}


def test_a_point_that_is_named_like_a_suffix_replaces_none(tmp_path):
    found = points(tmp_path, profile="shanxi-water", codes=["011"], **one(code="total", register=30001))
    assert (found["total"].place, found["011-total"].place) == (("input", 0), ("holding", 516))
