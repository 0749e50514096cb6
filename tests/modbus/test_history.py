"""App. D gives history no ready flag. Whatever an analyser leaves in its registers is never taken for an answer."""

import struct
from contextlib import asynccontextmanager, suppress
from datetime import timedelta
from importlib.resources import files

import pytest
from msgspec.structs import replace

from envbridge.app.context import open_context
from envbridge.poller.modbus import actions, device_tasks
from envbridge.poller.modbus.line import Line, Unanswered
from envbridge.poller.modbus.poll import Poll
from envbridge.refusals import Refused
from tests.modbus.rig import Registers, device, floats, int64, polling
from tests.support.basics import NOON, Clock, configure

NOW = int(NOON.timestamp())
NINE = NOW - 3 * 3600
HOURS = {"from": "2026-03-01T09:00:00", "to": "2026-03-01T11:00:00"}
NOX, NO2 = [0x6132, 0x3130, 0x3032], [0x6132, 0x3130, 0x3034]
NONE = [-999] * 3


def true_hours(start, code):
    return NONE if start > NOW else [1, 0, 3] if code == NOX else [11, 12, 3]


def analyser(steps=lambda start, code: [true_hours(start, code)], held=(7, 8, 9), query=(0,) * 8, pending=()):
    """`steps` gives what each of the next reads finds in the first cells. Queries are worked off in turn."""
    queue = list(pending)

    async def action(function, start, address, count, registers, written):
        if written and address == 1000:
            queue.extend(steps(struct.unpack(">q", struct.pack(">4H", *written[:4]))[0], written[4:7]))
        elif function == 3 and 1000 <= address < 2000 and queue:
            words = floats(*queue.pop(0))
            registers[1008 - start : 1008 - start + len(words)] = words

    return Registers({100: int64(NOW) + floats(1, 2), 504: [78], 1000: [*query, *floats(*held)]}, action=action)


@pytest.fixture
def asking(tmp_path):
    text = (files("envproto.modbus") / "profiles" / "ambient-air.toml").read_text()
    (tmp_path / "air.toml").write_text("history_wait = 0\n" + text)

    @asynccontextmanager
    async def asking(server):
        wired = device(server.url, profile_file="air.toml", codes=["nox", "no2"], points=[], interval=1000)
        async with server, polling(tmp_path, wired, clock=Clock()) as poller:
            yield poller

    return asking


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """Counted in tries, so that a busy machine changes nothing."""

    async def tries():
        for _ in range(12):
            yield

    monkeypatch.setattr(actions, "_retries", tries)


async def means(poller, code):
    return [hour["values"][code]["Avg"] for hour in await poller.stored("hour")]


SLOW = {
    "at-once": lambda hours: [hours],
    "late": lambda hours: [[]] * 5 + [hours],
    "cell-by-cell": lambda hours: [hours[:1], hours[:2], hours],
    "zeros-first": lambda hours: [[0, 0, 0]] * 4 + [hours] if hours != NONE else [hours],
}


@pytest.mark.parametrize("way", SLOW)
@pytest.mark.parametrize("held", [(7, 8, 9), (0, 0, 0), NONE, (1, 0, 3)])
async def test_each_code_gets_its_own_hours_even_where_they_repeat(asking, way, held):
    async with asking(analyser(lambda start, code: SLOW[way](true_hours(start, code)), held)) as poller:
        assert (await poller.command("get_history", **HOURS)).status == "succeeded"
        assert (await means(poller, "nox"), await means(poller, "no2")) == ([1, 0, 3], [11, 12, 3])


@pytest.mark.parametrize("held", [(5, 6, 7), (5, 5, 5), (5, -999, -999)])
@pytest.mark.parametrize(
    "query",
    [[*int64(NINE - 86400), *NOX, 3], [*int64(NINE), *NO2, 3], [*int64(NINE), *NOX, 3], [0] * 8],
    ids=["other-day", "other-code", "same-query", "no-query"],
)
async def test_cells_that_never_change_time_out_and_so_does_the_next_try(asking, held, query):
    async with asking(analyser(lambda *_: [], held, query)) as poller:
        for _ in range(2):
            asked = await poller.command("get_history", code="nox", **HOURS)
            assert (asked.status, await poller.stored("hour")) == ("timeout", [])


@pytest.mark.parametrize("held", [(0, 0, 0), NONE])
async def test_cells_that_stay_zero_or_missing_are_no_data(asking, held):
    async with asking(analyser(lambda *_: [], held)) as poller:
        asked = await poller.command("get_history", **HOURS)
        assert (asked.status, asked.no_data, await poller.stored("hour")) == ("succeeded", True, [])


async def test_cells_that_an_answer_leaves_untouched_are_left_out(asking):
    async with asking(analyser(lambda start, code: [] if start > NOW else [[1, 2]])) as poller:
        await poller.command("get_history", code="nox", **HOURS)
        assert await means(poller, "nox") == [1, 2]


async def test_the_late_answer_to_an_earlier_query_is_not_taken(asking):
    async with asking(analyser(held=NONE, pending=[[], [], *[[7, 8, 9]] * 4])) as poller:
        await poller.command("get_history", code="nox", **HOURS)
        assert await means(poller, "nox") == [1, 0, 3]


async def test_true_zeros_are_readings(asking):
    async with asking(analyser(lambda start, code: [NONE if start > NOW else [0, 0, 0]])) as poller:
        await poller.command("get_history", code="nox", **HOURS)
        assert await means(poller, "nox") == [0, 0, 0]


async def test_history_that_takes_no_code_is_that_of_the_first(tmp_path):
    (tmp_path / "meter.toml").write_text(
        """history_wait = 0
        points = [
          { register = 40001, stride = 1 },
          { register = 40003, group = "setting", code = "history_start", type = "uint32" },
          { register = 40005, group = "setting", code = "history_values" },
        ]"""
    )

    async def action(function, start, address, count, registers, written):
        if written:
            registers[4 - start] = 7 if written == int64(NINE)[2:] else 0

    wired = {"profile_file": "meter.toml", "codes": ["a", "b"], "points": []}
    hour = HOURS | {"to": HOURS["from"]}
    async with (
        Registers({0: [1, 2, 0, 0, 7]}, action=action) as server,
        polling(tmp_path, device(server.url, **wired), clock=Clock()) as poller,
    ):
        await poller.command("get_history", **hour)
        assert [record["values"] for record in await poller.stored("hour")] == [{"a": {"Avg": 7}}]
        with pytest.raises(Refused, match="no instrument"):
            await poller.command("get_history", code="b", **hour)


@pytest.fixture
async def tasks(tmp_path):
    """An analyser's upkeep, to be stepped by hand."""
    config = configure(tmp_path, devices=[device("modbus-tcp://127.0.0.1:1", profile="ambient-air", codes=["nox"])])
    [wired] = config.devices
    async with open_context(config, Clock()) as context:
        lines = {endpoint.line: Line(endpoint) for endpoint, _ in wired.routes}
        yield device_tasks.DeviceTasks(Poll(context, wired, lines, False))


async def seen(tasks, *moments):
    for tasks._poll.last_seen in moments:
        await tasks._note_gap()
    return (await tasks._load()).gaps


async def test_a_gap_that_cannot_be_filled_holds_up_no_other(tasks, monkeypatch):
    async def hours(self, start, end):
        if start < NINE:
            raise Unanswered

    monkeypatch.setattr(actions.Dialogue, "hours", hours)
    first, _ = await seen(tasks, NINE - 3600, NINE, NINE + 3600)
    for _ in range(2):
        with pytest.raises(Unanswered):
            await tasks._fill_gaps()
    assert await seen(tasks) == [first]


@pytest.mark.parametrize(
    ("silence", "gaps"), [(900, []), (901, [901]), (31 * 86400, [31 * 86400]), (31 * 86400 + 1, [31 * 86400])]
)
async def test_a_gap_is_over_15_minutes_and_up_to_31_days(tasks, silence, gaps):
    assert [end - start for start, end in await seen(tasks, NOW - silence, NOW)] == gaps


async def test_the_most_gaps(tasks, monkeypatch):
    monkeypatch.setattr(device_tasks, "MAX_GAPS", 2)
    assert await seen(tasks, 1000, 2000, 3000) == [(1000, 2000), (2000, 3000)]
    assert await seen(tasks, 4000) == [(2000, 3000), (3000, 4000)]


@pytest.mark.parametrize(("seconds", "left"), [(299, 1), (300, 0)])
async def test_an_hour_is_fetched_5_minutes_after_its_end(tasks, monkeypatch, seconds, left):
    async def hours(self, start, end):
        assert (end >= NOW) == (not left)

    monkeypatch.setattr(actions.Dialogue, "hours", hours)
    await seen(tasks, NOW - 1800, NOW)
    tasks._context.clock.now += seconds
    await tasks._fill_gaps()
    assert len(await seen(tasks)) == left


@pytest.mark.parametrize(("drift", "off"), [(120, False), (121, True), (-120, False), (-121, True)])
async def test_a_clock_may_be_120_seconds_off(tasks, monkeypatch, drift, off):
    async def clock(self):
        return NOON + timedelta(seconds=drift)

    monkeypatch.setattr(actions.Dialogue, "clock", clock)
    await tasks._check_clock()
    assert (await tasks._load()).clock_off == off


@pytest.mark.parametrize(("unread", "gaps"), [((), []), (range(2, 18), [(NOW + 60, NOW + 18 * 60)])])
async def test_polls_that_went_on_during_a_long_fetch_leave_no_gap(tasks, unread, gaps):
    tasks._poll.polled = True
    for minute in range(40):
        if minute not in unread:
            tasks._poll.last_seen = NOW + 60 * minute
            tasks.polled()
        if minute in (1, 39):
            await tasks._note_gap()
    assert await seen(tasks) == gaps


async def test_a_long_gap_is_fetched_a_week_at_a_time_and_a_fault_loses_no_progress(tasks, monkeypatch):
    fetched, faults = [], [Unanswered()]

    async def fetch(self, stamps, codes):
        if len(fetched) > 1000 and faults:
            raise faults.pop()
        fetched.extend(stamps)

    monkeypatch.setattr(actions.Dialogue, "_fetch_hours", fetch)
    tasks._poll.device = replace(tasks._poll.device, history_days=366)
    tasks._context.clock.now += 300
    await seen(tasks, NOW - 400 * 86400, NOW)
    await tasks._fill_gaps()
    assert (len(fetched), tasks.wake.is_set()) == (7 * 24, True)
    while await seen(tasks):
        with suppress(Unanswered):
            await tasks._fill_gaps()
    assert (fetched, faults) == (list(range(NOW - 366 * 86400 + 3600, NOW + 1, 3600)), [])
