"""Validity and limits, worked by hand."""

import pytest

from envproto.alarms.limits import Limit, compare
from envproto.alarms.readings import find_reading, is_valid, valid_value


@pytest.mark.parametrize(
    ("reading", "dialect", "valid"),
    [
        ({"Avg": 1, "Flag": "N"}, "2017", True),
        ({"Rtd": 0}, None, True),
        ({"Cou": 12.5}, "2005", True),
        ({"Avg": 1, "Flag": "3"}, "2005", True),
        ({"Avg": 1, "Flag": "3"}, "2017", False),
        *(({"Avg": 1, "Flag": flag}, "2017", False) for flag in "FMSDCTB"),
        ({"Avg": None, "Cou": 0, "Flag": "N"}, "2017", False),
        ({"Avg": "NaN", "Flag": "N"}, "2017", False),
        ({"Flag": "N"}, "2017", False),
        ({"Avg": 1, "ZsAvg": 2, "Flag": "N", "ZsFlag": "D"}, "2005", False),
    ],
)
def test_validity(reading, dialect, valid):
    assert is_valid(reading, dialect) is valid


@pytest.mark.parametrize(
    ("reading", "value"),
    [
        ({"Min": 1, "Avg": 2, "Max": 3}, 2),
        ({"Avg": 30, "ZsAvg": 45}, 45),
        ({"Rtd": 45, "ZsRtd": 30}, 30),
        ({"Avg": 30, "ZsAvg": 0}, 30),
        ({"Avg": 30, "ZsAvg": None}, 30),
        ({"ZsAvg": 0}, 0),
        ({"Cou": 5}, None),
    ],
)
def test_the_converted_value_is_judged_where_there_is_one(reading, value):
    assert valid_value(reading, None) == value


@pytest.mark.parametrize(("value", "broken"), [(5.99, 6), (6, None), (9, None), (9.01, 9)])
def test_a_value_at_the_limit_is_within_it(value, broken):
    assert compare({"Avg": value, "unit": "pH"}, Limit(min=6, max=9), None).broken == broken


def test_a_bound_of_zero_can_be_exceeded():
    assert compare({"Avg": 0.1}, Limit(max=0), None).exceeded


def test_an_invalid_reading_does_not_count():
    assert compare({"Avg": 99, "Flag": "C"}, Limit(max=50), "2017") is None


@pytest.mark.parametrize(
    ("reading", "expected"),
    [
        ({"Avg": 50, "unit": "µg/L"}, (0.05, "mg/L", False, None)),
        ({"Avg": 51, "unit": "ug/l"}, (0.051, "mg/L", True, None)),
        ({"Avg": 51, "unit": "ppm"}, (51, "ppm", False, "unit-mismatch")),
        ({"Avg": 51}, (51, None, True, "unit-unknown")),
    ],
)
def test_units_are_converted_or_the_result_says_why_not(reading, expected):
    found = compare(reading, Limit(max=0.05, unit="mg/L"), None)
    assert (found.value, found.unit, found.exceeded, found.warning) == expected


@pytest.mark.parametrize(("code", "sent"), [("011", "011"), ("w01018", "011"), ("cod", "011"), ("ph", None)])
def test_a_code_matches_as_sent_as_today_or_by_name(code, sent):
    assert find_reading({"B01": {"Avg": 1}, "011": {"Avg": 1, "code": "w01018", "name": "cod"}}, code) == sent
