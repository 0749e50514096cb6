"""Setting limits, and listing and acknowledging alarms, over HTTP."""

import msgspec
from msgspec.structs import replace

from tests.alarms.support import hour, rig
from tests.api.support import TOKENS, bearer
from tests.support.basics import NOON, configure

LIMITS = {"w01018": {"max": 50}}


async def test_limits_from_the_api_raise_an_alarm_until_they_are_removed(tmp_path, url):
    async with rig(tmp_path, url) as bridge:
        api = bridge.api
        await bridge.feed(hour(0, 99))  # before there was a limit
        await api.json("POST", "/stations", content="MN,排放限值\nA,COD≤50\n".encode("gbk"))
        await bridge.feed(hour(1, 60))
        [raised] = (await api.get("/stations/A/records", kind="alarm"))["items"]
        identifier = raised["alarm"].pop("id")
        assert (raised["kind"], raised["protocol"]) == ("alarm", "rule")
        expected = {"rule": "limit", "code": "w01018", "state": "raised", "value": 60, "limit": 50, "unit": "mg/L"}
        assert raised["alarm"] == expected
        await api.json("PATCH", "/stations/A", json={"limits": {"COD": {"max": 55}}})
        await bridge.feed(hour(2, 60))
        assert (await api.get(f"/alarms/{identifier}"))["state"] == "raised"
        await api.json("PATCH", "/stations/A", json={"limits": None})
        await bridge.feed(hour(3, 60))
        [listed] = (await api.get("/alarms"))["items"]
        assert (listed["id"], listed["state"], listed["warnings"]) == (identifier, "cleared", ["rule-removed"])
        for limits, words in (
            ({"codd": {"max": 1}}, "limits: 'codd'"),
            ({"ph": {"min": 9, "max": 6}}, "limits.ph: min"),
        ):
            assert words in await api.refusal("PUT", "/stations/A", 422, json={"limits": limits})


async def test_rules_follow_tags_and_a_new_configuration(tmp_path):
    rule = {"name": "none", "rule": "zero", "stations": ["tag:east"]}
    async with rig(tmp_path, None, stations=[{"id": "A", "tags": ["east"]}, {"id": "B"}]) as bridge:
        await bridge.processor.step()
        config = bridge.context.config
        bridge.context.config = replace(config, alarms=configure(tmp_path, alarms=[rule]).alarms)
        await bridge.feed(hour(0, 0), hour(0, 0, station="B"))
        await bridge.api.json("PATCH", "/stations/B", json={"tags": ["east"]})
        await bridge.feed(hour(1, 0, station="B"))
        bridge.context.config = config
        await bridge.processor.step()
        items = (await bridge.api.get("/alarms", rule="none"))["items"]
        assert [(each["station"], each["time"][11:13], each["state"]) for each in items] == [
            ("B", "01", "cleared"),
            ("A", "00", "cleared"),
        ]


async def test_listing_acknowledging_and_expiry(tmp_path, url):
    stations = [{"id": each, "limits": LIMITS} for each in "AB"]
    async with rig(tmp_path, url, stations=stations, api={"tokens": TOKENS}) as bridge:
        api = bridge.api
        api.http.headers.update(bearer("command"))
        await bridge.feed(hour(0, 60), hour(1, 40), hour(2, 62), hour(3, 63, station="B"))

        async def values(**filters):
            return [[each["value"] for each in page] for page in await api.pages("/alarms", **filters)]

        assert await values(limit=2) == [[63, 62], [60]]
        assert await values(state="raised") == [[63, 62]]
        assert await values(state="cleared", station="A", rule="limit") == [[60]]
        assert await values(rule="zero") == [[]]
        path = f"/alarms/{(await api.get('/alarms'))['items'][0]['id']}"
        await api.json("POST", f"{path}/acknowledge", json={"note": "已通知企业"})
        seen = await api.get(path)
        assert seen["acknowledged"] == {"by": "operator", "time": NOON.isoformat(), "note": "已通知企业"}
        assert seen["state"] == "raised"
        assert "note" in await api.refusal("POST", f"{path}/acknowledge", 422, json={"note": "x" * 1001})
        await api.refusal("POST", f"{path}/acknowledge", 403, headers=bearer("read"))
        await api.refusal("GET", "/alarms/站", 404)
        await bridge.context.store.alarms.expire(NOON.timestamp() + 1)
        assert await values() == [[63, 62]]
        api.http.headers.update(bearer("limited"))
        assert await values() == [[62]]
        await api.refusal("POST", f"{path}/acknowledge", 404)
        await api.refusal("GET", path, 404)
        await api.refusal("GET", "/alarms", 403, params={"station": "B"})
        assert await values(state="raised", limit=1) == [[62]]


async def test_a_cleared_alarm_is_listed_for_as_long_as_its_records_are_kept(tmp_path):
    async with rig(tmp_path, None, stations=[{"id": "A", "limits": LIMITS}]) as bridge:
        store = bridge.context.store
        await bridge.feed(hour(0, 60), hour(1, 40))
        for days, listed in ((400, 1), (400.01, 0)):
            store.timeline.cautious_now = lambda _, days=days: NOON.timestamp() + days * 86400
            await store._expire_documents()
            assert len((await bridge.api.get("/alarms"))["items"]) == listed


async def test_a_station_warns_of_a_limit_that_matches_none_of_its_records(tmp_path):
    limits = {"cod": {"max": 50}, "w01018": {"max": 50, "kind": "day"}, "ph": {"max": 9}}
    async with rig(tmp_path, None, stations=[{"id": "A", "limits": limits}]) as bridge:
        assert (await bridge.api.get("/stations/A"))["warnings"] == []
        await bridge.feed(hour(0, 40))
        assert (await bridge.api.get("/stations/A"))["warnings"] == [
            "limits.w01018: no day record has had this code yet; check the code and the limit's kind",
            "limits.ph: no hour record has had this code yet; check the code and the limit's kind",
        ]


async def test_another_bridge_can_take_our_alarm_records(tmp_path):
    async with rig(tmp_path, None, stations=[{"id": "A", "limits": LIMITS}]) as bridge:
        await bridge.feed(hour(1, 40), hour(0, 60))  # late, so that the two records differ only in `alarm`
        ours = await bridge.logged()
        body = msgspec.json.encode([replace(each, station="B") for each in ours])
        assert (await bridge.api.http.post("/stations/B/records", content=body)).is_success
        assert [each.alarm for each in await bridge.logged("B")] == [each.alarm for each in ours] != []
