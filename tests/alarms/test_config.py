"""Limits from a spreadsheet, and rules that could never fire."""

import pytest

from envbridge.config import ConfigError
from envbridge.config.stations_file import read_stations
from envbridge.files.sheets import SheetError
from envproto.alarms.limits import Limit
from tests.support.basics import configure


def limits(cell, encoding="utf-8"):
    return read_stations(f'站点编号,站点名称,排放限值\r\nA,总排口,"{cell}"\r\n'.encode(encoding))[0][0].station.limits


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "gb18030"])
@pytest.mark.parametrize(
    "cell", ["cod<=50; ph=6~9", "cod≤５０；ph：6～9", "cod = 50\nph=6-9", "ph>=6, ph<=9, cod<50 小时均值;"]
)
def test_a_cell_as_people_write_it(cell, encoding):
    assert limits(cell, encoding) == {"cod": Limit(max=50), "ph": Limit(min=6, max=9)}


def test_a_cell_with_a_unit_a_kind_and_negative_bounds():
    assert limits("so2<=35mg/m³ day; a01013=-5~-0.5; o2>=3%") == {
        "so2": Limit(max=35, unit="mg/m3", kind="day"),
        "a01013": Limit(min=-5, max=-0.5),
        "o2": Limit(min=3, unit="%"),
    }


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("50", "cannot read '50'"),
        ("cod<=1,000", "cannot read '000'"),
        ("cod<=0,5", "cannot read '5'"),
        ("cod<=50 ph>=6", "cannot read"),
        pytest.param("cod" + " " * 130_000 + "x", "cannot read 'cod x'", id="a run of blanks"),
        pytest.param("x" * 131_073, "larger than field limit", id="too long for CSV"),
        ("cod<=50; cod<=60", "limits.cod: max is given twice"),
        ("ph>=6 day; ph<=9", "limits.ph: kind is given twice"),
        ("ph=9~6", r"limits.ph: min \(9\) is above max \(6\)"),
    ],
)
def test_a_cell_that_is_unclear_is_refused(cell, words):
    with pytest.raises(SheetError, match=f"row 2: .*{words}"):
        limits(cell)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"w99999": {"max": 1}}, "station A: limits: 'w99999' is not a known code"),
        ({"cod": {}}, "limits.cod: give min, max or both"),
        ({"cod": {"max": float("nan")}}, "limits.cod: max must be a finite number"),
        ({"cod": {"maxx": 1}}, "limits.cod.maxx: unknown key; did you mean max"),
        ({"cod": {"max": 1, "kind": "log"}}, "limits.cod.kind: 'log' is not a choice"),
    ],
)
def test_limits_that_cannot_fire_are_refused(tmp_path, given, words):
    with pytest.raises(ConfigError, match=words):
        configure(tmp_path, stations=[{"id": "A", "limits": given}])


def test_every_way_to_name_a_code_is_taken(tmp_path):
    codes = ["w01018", "011", "02", "cod", "COD", "level", "level_2", "w01019", "X7"]
    station = {"id": "A", "codes": {"X7": "nmhc"}, "limits": {code: {"max": 1} for code in codes}}
    config = configure(tmp_path, stations=[station], alarms=[{"name": "a", "rule": "zero", "codes": codes}])
    assert list(config.stations[0].limits) == list(config.alarms[0].codes) == codes


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"rule": "zero", "codes": ["codd"]}, r"alarms\[0\].codes: 'codd' is not a known code"),
        ({"rule": "zero", "codes": []}, "codes must name"),
        ({"rule": "zero", "stations": []}, r"alarms\[0\].stations"),
        ({"rule": "zero", "max": 1}, "max does not apply"),
        ({"rule": "zero", "count": 0}, r"alarms\[0\].count"),
        ({"rule": "overdue", "codes": ["cod"]}, "codes does not apply"),
        ({"rule": "constant", "count": 1}, "count must be at least 2"),
        ({"rule": "limit", "max": 1}, "codes must name"),
        ({"rule": "limit", "codes": ["cod"]}, "give min, max or both"),
        ({"rule": "limit", "codes": ["ph"], "min": 9, "max": 6}, r"alarms\[0\]: min \(9\) is above max"),
        ({"rule": "limit", "codes": ["ph"], "min": 6, "max": 9, "deadband": 1.6}, "deadband leaves no value"),
        ({"rule": "stuck"}, r"alarms\[0\].rule: 'stuck' is not a choice"),
    ],
)
def test_rules_that_cannot_fire_are_refused(tmp_path, rule, words):
    with pytest.raises(ConfigError, match=words):
        configure(tmp_path, alarms=[{"name": "a"} | rule])


def test_two_rules_cannot_share_a_name(tmp_path):
    with pytest.raises(ConfigError, match="alarms: name 'a' is given 2 times"):
        configure(tmp_path, alarms=[{"name": "a", "rule": "zero"}, {"name": "a", "rule": "flagged"}])
