"""Each rule at its edges, worked by hand, on both stores and for both stamps.

A case has its own station and rule, so that one bridge serves them all.
"""

from datetime import timedelta

import pytest

from tests.alarms.support import hour, rig
from tests.support.basics import NOON, record

R, C = "raised", "cleared"
LIMIT = {"rule": "limit", "codes": ["cod"], "max": 50}

# The rule; the hours as they arrive, each a value or (o'clock, value, flag); the alarm records that are due.
CASES = {
    "at the limit": (LIMIT, [50, 50.01, 70, 50], [(R, 1, 50.01), (C, 3, 50)]),
    "below min": (LIMIT | {"min": 6}, [6, 5.99, 6], [(R, 1, 5.99), (C, 2, 6)]),
    "invalid neither raises nor clears": (LIMIT, [(0, 99, "C"), 60, (2, 1, "D"), 40], [(R, 1, 60), (C, 3, 40)]),
    "lost neither raises nor clears": (LIMIT, [(0, None, "B"), 60, (2, None, "B"), 40], [(R, 1, 60), (C, 3, 40)]),
    "lost is not stuck": ({"rule": "constant", "count": 2}, [(0, None, "B"), (1, None, "B"), 5, 5], [(R, 3, 5)]),
    "lost is not zero": ({"rule": "zero"}, [(0, None, "B"), 0], [(R, 1, 0)]),
    "count": (LIMIT | {"count": 3}, [60, 61, 50, 62, 63, 64, 65], [(R, 5, 64)]),
    "duration of two hours": (LIMIT | {"duration": 7200}, [60, 40, 61, 62], [(R, 3, 62)]),
    "a second more": (LIMIT | {"duration": 7201}, [60, 61, 62], [(R, 2, 62)]),
    "missing hours cover no time": (LIMIT | {"duration": 10800}, [60, (5, 61, "N"), (6, 62, "N")], [(R, 6, 62)]),
    "deadband": (LIMIT | {"deadband": 5}, [51, 49, 51, 45.1, 45, 49], [(R, 0, 51), (C, 4, 45)]),
    "clear_count": (LIMIT | {"clear_count": 2}, [51, 49, 51, 48, 47], [(R, 0, 51), (C, 4, 47)]),
    "raised again": (LIMIT, [51, 49, 52], [(R, 0, 51), (C, 1, 49), (R, 2, 52)]),
    "late": (LIMIT, [40, (2, 41, "N"), (1, 60, "N")], [(R, 1, 60), (C, 1, 60)]),
    "late while raised": (LIMIT, [(2, 70, "N"), (1, 60, "N"), (0, 10, "N")], [(R, 2, 70), (R, 1, 60), (C, 1, 60)]),
    "resent with other figures": (LIMIT, [60, 61, 40, (0, 62, "N"), (1, 63, "N")], [(R, 0, 60), (C, 2, 40)]),
    "revised upwards": (LIMIT, [40, (0, 60, "N"), (0, 41, "N")], [(R, 0, 60)]),
    "a resend is not counted": (LIMIT | {"count": 2}, [60, (0, 61, "N")], []),
    "constant": ({"rule": "constant", "count": 3}, [7, 7, 8, 8, 8, 8, 8.01], [(R, 4, 8), (C, 6, 8.01)]),
    "constant by default": ({"rule": "constant"}, [7] * 7, [(R, 5, 7)]),
    "constant for a time": ({"rule": "constant", "duration": 10800}, [6, 7, 7, 7], [(R, 3, 7)]),
    "one hour is not constant": ({"rule": "constant", "duration": 60}, [6, 7, 7], [(R, 2, 7)]),
    "held in calibration": ({"rule": "constant", "count": 2}, [7, (1, 7, "C"), (2, 7, "C"), 8], []),
    "zero": ({"rule": "zero", "count": 2}, [0, 0.001, 0, (3, 0, "F"), 0.0, -1], [(R, 4, 0), (C, 5, -1)]),
    "flagged": (
        {"rule": "flagged", "duration": 7200},
        [(0, 1, "D"), 2, (2, 3, "M"), (3, None, "N"), (4, 5, "D"), 6],
        [(R, 3, None), (C, 5, 6)],
    ),
    "another kind": (LIMIT | {"kind": "day"}, [60], []),
    "another code": (LIMIT | {"codes": ["ph"]}, [60], []),
}


@pytest.mark.parametrize("stamp", ["start", "end"])
async def test_rules_on_hours(tmp_path, url, stamp):
    alarms = [rule | {"name": name, "stations": [name]} for name, (rule, _, _) in CASES.items()]
    async with rig(tmp_path, url, alarms=alarms) as bridge:
        for name, (_, hours, _) in CASES.items():
            full = [each if isinstance(each, tuple) else (start, each, "N") for start, each in enumerate(hours)]
            await bridge.api.store(*(hour(start, value, stamp, flag, name) for start, value, flag in full))
        await bridge.processor.step()
        for name, (rule, _, expected) in CASES.items():
            logged = await bridge.logged(name)
            assert [(r.alarm.state, r.period.start.hour, r.alarm.value) for r in logged] == expected, name
            assert all((r.alarm.rule, r.alarm.name, r.alarm.code) == (rule["rule"], name, "w01018") for r in logged)
            assert all(r.time == (r.period.start if stamp == "start" else r.period.end) for r in logged)
        [still] = (await bridge.api.get("/alarms", station="late while raised", state="raised"))["items"]
        assert (still["value"], still["late"]) == (70, False)


def sample(second, value, **fields):
    return record(value=value, time=NOON + timedelta(seconds=second - 3600), **fields)


async def test_realtime_waits_and_does_not_flap(tmp_path, url):
    async with rig(tmp_path, url, alarms=[LIMIT | {"name": "spike", "kind": "realtime", "duration": 60}]) as bridge:
        values = {0: 60, 59: 61, 60: 62, 90: 49, 120: 51, 150: 48, 180: 47, 10: 99, 210: 46}
        await bridge.feed(*(sample(second, value) for second, value in values.items()))
        assert [(each.alarm.state, each.alarm.value) for each in await bridge.logged()] == [(R, 62), (C, 46)]


async def test_a_stamp_from_the_future_does_not_hide_what_follows(tmp_path):
    async with rig(
        tmp_path, None, stations=[{"id": "A", "limits": {"cod": {"max": 50, "kind": "realtime"}}}]
    ) as bridge:
        await bridge.feed(sample(9 * 3600, 1), sample(0, 60), sample(30, 40))
        assert [(each.alarm.state, each.alarm.value) for each in await bridge.logged()] == [(R, 60), (C, 40)]


async def test_flue_gas_is_judged_converted_but_is_stuck_as_measured(tmp_path):
    alarms = [LIMIT | {"name": "over"}, {"name": "stuck", "rule": "constant", "count": 2}]
    async with rig(tmp_path, None, alarms=alarms) as bridge:
        await bridge.feed(hour(0, 60, ZsAvg=50), hour(1, 40, ZsAvg=51), hour(2, 40, ZsAvg=52))
        assert await bridge.events() == [(R, 1, 51), (R, 2, 40)]


async def test_units_that_differ_or_are_unknown_are_named(tmp_path):
    stations = [{"id": "A", "limits": {"cod": {"max": 50, "unit": "mg/L"}}}]
    async with rig(tmp_path, None, stations=stations) as bridge:
        await bridge.feed(hour(0, 0.051, unit="g/L"), hour(1, 1, unit="ppm"))
        assert await bridge.events() == [(R, 0, 51)]
        assert (await bridge.api.get("/stations/A"))["warnings"] == [
            "011 is not checked against its limit in mg/L, since it comes in ppm"
        ]
        await bridge.feed(hour(2, 1, unit=None))
        assert [each.warnings for each in await bridge.logged()] == [None, ["unit-unknown"]]
        assert (await bridge.api.get("/stations/A"))["warnings"] == []


async def test_a_code_under_maintenance_breaks_no_limit(tmp_path):
    stations = [{"id": "A", "limits": {"cod": {"max": 50}}, "maintenance": {"cod": "calibration"}}]
    async with rig(tmp_path, None, stations=stations) as bridge:
        await bridge.feed(hour(11, 500))
        assert await bridge.events() == []
