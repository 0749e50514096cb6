import json

from envbridge.api.routes import destinations
from envbridge.store import entry
from tests.api.support import HOUR, bridge
from tests.support.basics import NOON, record

CLOUD = [{"name": "cloud/1", "url": "mqtt://user:broker-secret@127.0.0.1:1"}]


async def waiting_replays(api):
    bodies = [json.loads(bytes(each.record.body)) async for _, each in api.context.store.destinations.replays.items()]
    return [(body["station"], body["values"]["w01018"]["Rtd"]) for body in bodies]


async def test_a_backlog_is_shown_and_can_be_given_up(tmp_path):
    async with bridge(tmp_path, brokers=CLOUD) as api:
        await api.store(record(value=1), record(value=2))
        api.clock.now += 30
        [cloud] = (await api.get("/destinations"))["items"]
        assert (cloud["name"], cloud["connected"], cloud["backlog"], cloud["backlog_age"]) == ("cloud/1", False, 2, 30)
        assert "broker-secret" not in json.dumps(cloud)
        assert (await api.http.delete("/destinations/cloud%2F1")).status_code == 204
        await api.store(record(value=3))
        cloud = await api.get("/destinations/cloud%2F1")
        assert (cloud["backlog"], cloud["dropped"]) == (1, 2)
    async with bridge(tmp_path) as api:
        assert (await api.get("/destinations/cloud%2F1"))["configured"] is False
        await api.http.delete("/destinations/cloud%2F1")
        await api.refusal("GET", "/destinations/cloud%2F1", 404)


async def test_a_range_is_replayed_in_bounded_steps(api, monkeypatch):
    monkeypatch.setattr(destinations, "MAX_REPLAY", 2)
    await api.store(*(record(station, hour, time=NOON + hour * HOUR) for station in "AB" for hour in range(5)))
    request, counts = {"from": "2026-03-01T13:00:00", "to": "2026-03-01T15:00:00"}, []
    while not counts or request["cursor"]:
        answer = await api.json("POST", "/destinations/embedded/replay", 202, json=request)
        request["cursor"] = answer["next"]
        counts.append(answer["queued"])
    assert (max(counts), sum(counts)) == (2, 6)
    assert await waiting_replays(api) == [(station, hour) for station in "AB" for hour in (1, 2, 3)]
    for bad in ({}, {"from": "2026-03-01"}, request | {"set_aside": True}, request | {"stations": ["nobody"]}):
        await api.refusal("POST", "/destinations/embedded/replay", 422, json=bad)


async def test_a_replay_may_name_its_stations_by_a_pattern(api):
    await api.store(record("A", 1), record("B", 2))
    path, day = "/destinations/embedded/replay", {"from": "2026-03-01", "to": "2026-03-01"}
    assert "matches no station" in await api.refusal("POST", path, 422, json=day | {"stations": ["C*"]})
    assert "100 patterns" in await api.refusal("POST", path, 422, json=day | {"stations": ["A*"] * 101})
    await api.json("POST", path, 202, json=day | {"stations": ["B*"]})
    assert await waiting_replays(api) == [("B", 2)]


async def test_a_replay_covers_a_station_that_has_only_records(api):
    await api.context.store.writer.add([entry(record("gone", 1))])
    path, day = "/destinations/embedded/replay", {"from": "2026-03-01", "to": "2026-03-01"}
    for asked in ({}, {"stations": ["gone"]}, {"stations": ["g*"]}):
        assert (await api.json("POST", path, 202, json=day | asked))["queued"] == 1
    assert await waiting_replays(api) == [("gone", 1)]


async def test_what_was_set_aside_is_listed_and_replayed(api):
    await api.store(record(value=1), record(value=2))
    async with api.context.store.outbox("embedded") as outbox:
        for stored in await api.context.store.history.page("A"):
            await outbox.set_aside(stored, "too large")
    pages = await api.pages("/destinations/embedded/set-aside", limit=1)
    assert [(only["reason"], only["record"]["values"]["w01018"]["Rtd"]) for [only] in pages] == [
        ("too large", 1),
        ("too large", 2),
    ]
    assert (await api.get("/destinations/embedded"))["set_aside"] == 2
    assert (await api.json("POST", "/destinations/embedded/replay", 202, json={"set_aside": True}))["queued"] == 2
    assert await waiting_replays(api) == [("A", 1), ("A", 2)]
    assert (await api.get("/destinations/embedded/set-aside"))["items"] == []
