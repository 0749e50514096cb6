"""The API's limits, each at its stated value and one step beyond."""

import json
from datetime import timedelta

import pytest

from envbridge.stations.windows import Entered, window_table
from envbridge.store.state.audit import Change
from envproto.reports.windows import Window
from tests.alarms.support import hour
from tests.alarms.support import rig as alarm_rig
from tests.api.support import bridge
from tests.reports.support import statistic
from tests.support.basics import NOON, Clock, record

JOB = {"stations": ["A"], "command": "get_time"}
WINDOW = {"type": "maintenance", "start": "2026-03-01", "end": "2026-03-01", "reason": "x"}


def job(key, make=int):
    return "POST /jobs", lambda n: {"json": JOB | {key: make(n)}}


def window(key, make):
    return "POST /stations/A/windows", lambda n: {"json": WINDOW | {key: make(n)}}


def padded(route, document):
    return route, lambda n: {"content": json.dumps(document).encode().ljust(n)}


def days(path, **params):
    def make(count):
        return {"params": params | {"from": f"{NOON - timedelta(count - 1):%Y-%m-%d}", "to": "2026-03-01"}}

    return f"GET {path}", make


def raw_params(size):
    return {"json": JOB | {"command": "raw", "params": {"code": "3020", "data": "x" * (size - 25)}}}


def wide_station(size):
    return {"content": b'[{"id": "C"%b}]' % (b" " * (size - 11))}


# The stated limit, the route and what makes a request of that size, and words of the refusal of one more.
LIMITS = {
    "patterns of a job": (100, job("stations", lambda n: ["A*"] * n), "100 patterns"),
    "rate of a job": (200, job("rate"), "rate"),
    "life of a job": (30 * 86_400, job("expires_in"), "expires_in"),
    "params of a job": (16 * 1024, ("POST /jobs", raw_params), "16 KiB"),
    "body of a job": (2 * 2**20, padded("POST /jobs", JOB), "2,048 KiB"),
    "body of an admission": (2**20, padded("POST /pending/admit", {"stations": ["A"]}), "1,024 KiB"),
    "patterns of an admission": (
        100,
        ("POST /pending/admit", lambda n: {"json": {"stations": ["A*"] * n}}),
        "100 patterns",
    ),
    "one station's JSON": (256 * 1024, ("POST /stations", wide_station), "256 KiB"),
    "reason of a window": (200, window("reason", lambda n: "因" * n), "reason"),
    "codes of a window": (20, window("codes", lambda n: ["cod"] * n), "codes"),
    "days of validity": (92, days("/reports/validity"), "91 days before"),
    "days of emissions": (92, days("/reports/emissions", station="A"), "91 days before"),
    "stations in a page of validity": (1000, ("GET /reports/validity", lambda n: {"params": {"limit": n}}), "limit"),
}


@pytest.mark.parametrize("limit", LIMITS)
async def test_a_request(api, limit):
    most, (route, make), words = LIMITS[limit]
    within = await api.http.request(*route.split(), **make(most))
    assert within.is_success, within.text
    beyond = await api.http.request(*route.split(), **make(most + 1))
    assert beyond.status_code in (413, 422)
    assert words in beyond.json()["detail"]


async def test_20_running_jobs(api):
    jobs = [await api.json("POST", "/jobs", 202, json=JOB) for _ in range(20)]
    assert "20 jobs are running" in await api.refusal("POST", "/jobs", 429, json=JOB)
    assert {each["id"] for each in (await api.get("/jobs"))["items"]} == {each["id"] for each in jobs}


async def test_5000_windows(api):
    entered = Entered(Window(type="shutdown", start=0, end=1000, reason="x"), "test", 0)
    await window_table(api.context.store).put({"A": dict.fromkeys(map(str, range(4999)), entered)})
    path = "/stations/A/windows"
    last = await api.json("POST", path, 201, json=WINDOW)
    assert "5,000 windows" in await api.refusal("POST", path, 422, json=WINDOW)
    await api.json("PUT", f"{path}/{last['id']}", json=WINDOW)
    assert len((await api.get(path))["items"]) == 5000


@pytest.mark.integration
async def test_200_columns_and_50000_figures_of_emissions(api):
    def hours(codes, days):
        values = {f"x{n}": {"Avg": 1} for n in range(codes)}
        return [statistic("start", 24 * (day - 27), values) for day in days]

    await api.json("PUT", "/stations/start", 201)
    # Ten tables of 24 hours and 200 columns, and one of 83 columns, have 49,992 figures. A column more makes 50,016.
    await api.store(*hours(200, range(1, 11)), *hours(83, [11]))
    query = {"station": "start", "from": "2026-02-01", "to": "2026-02-11"}
    tables = (await api.get("/reports/emissions", **query))["items"]
    assert [len(each["columns"]) for each in tables] == [200] * 10 + [83]
    assert (await api.http.get("/reports/emissions", params=query | {"format": "xlsx"})).content[:2] == b"PK"
    await api.store(statistic("start", 24 * -16 + 1, {"y": {"Avg": 1}}))
    assert "50,000 figures" in await api.refusal("GET", "/reports/emissions", 422, params=query | {"format": "xlsx"})
    await api.store(statistic("start", 24 * -26 + 1, {"y": {"Avg": 1}}))
    assert "200 columns" in await api.refusal("GET", "/reports/emissions", 422, params=query)


async def test_100000_slots_in_a_fetch(api):
    def back(slots):
        return {"kind": "minute", "from": (NOON - timedelta(minutes=slots)).isoformat()}

    await api.json("PUT", "/stations/A", json={"minute_interval": 1})
    await api.store(record(kind="minute", time=NOON - timedelta(80)))
    assert "more than 100,000" in await api.refusal("POST", "/stations/A/backfill", 422, json=back(100_001))
    # At the limit the range is searched, and its 70 empty days are too many requests.
    assert "50 requests" in await api.refusal("POST", "/stations/A/backfill", 422, json=back(100_000))


async def test_2_kib_of_values_in_an_audit_entry(api):
    for size in (2048, 2049):
        async with api.context.store.audit.recording("test", "test") as action:
            action.note(Change("A", after="x" * (size - 2)))
        api.clock.now += 1
    assert [each["after"] for each in (await api.get("/audit"))["items"]] == ["(too large to keep)", "x" * 2046]


@pytest.mark.integration
async def test_200000_slots_of_validity(tmp_path):
    """A report every 30 s from the start of 22 December makes 200,000 by 10:40 on 1 March."""
    stations, store = [{"id": "A", "realtime_interval": 30}], {"retention_days": {"realtime": 100}}
    async with bridge(tmp_path, clock=Clock(NOON - timedelta(minutes=80)), stations=stations, store=store) as api:
        await api.store(record(time=NOON - timedelta(90)))
        path = "/reports/validity?station=A&kind=realtime&from=2025-12-22&to=2026-03-01"
        assert len((await api.json("GET", path))["items"]) == 70
        api.clock.now += 30
        assert "200,000 records" in await api.refusal("GET", path, 422)


async def test_a_note_of_1000_characters(tmp_path):
    async with alarm_rig(tmp_path, None, alarms=[{"name": "r", "rule": "zero"}]) as rig:
        await rig.feed(hour(1, 0))
        path = f"/alarms/{(await rig.logged())[0].alarm.id}/acknowledge"
        assert "note" in await rig.api.refusal("POST", path, 422, json={"note": "注" * 1001})
        assert (await rig.api.json("POST", path, json={"note": "注" * 1000}))["acknowledged"]["note"] == "注" * 1000
