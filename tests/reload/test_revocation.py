"""A job or a queued command ends with the token that sent it."""

import pytest

from envbridge.commands.service import Request
from envbridge.processors.revocation import CommandRevocation
from tests.api.support import bearer, bridge
from tests.reload.support import reloadable
from tests.support.basics import until
from tests.support.redis import Redis

STATIONS = [{"id": name, "protocol": "hj212", "password": "pw4321"} for name in "AB"]
OWNER = {"name": "owner", "token": "admin-token", "role": "admin"}
JOB = {"stations": ["*"], "command": "get_time"}


def token(name, **keys):
    return {"name": name, "token": f"{name}-token", "role": "command"} | keys


async def test_a_reload_cancels_the_jobs_that_their_tokens_no_longer_allow(tmp_path):
    cancelled = [token("gone"), token("reader"), token("demoted", role="admin"), token("narrowed")]
    before = [*cancelled, token("renewed"), token("widened", stations=["A"])]
    after = [token("reader", role="read"), token("demoted"), token("narrowed", stations=["A"])]
    after += [token("renewed", token="new"), token("widened", stations=["A", "B"])]
    async with reloadable(tmp_path, stations=STATIONS, api={"bind": "127.0.0.1:0", "tokens": [OWNER, *before]}) as api:
        api.http.headers.update(bearer("admin"))

        async def senders(path, count):
            found = (await api.get(path))["items"]
            return len(found) == count and {each["sender"] for each in found}

        for each in before:
            (await api.http.post("/jobs", json=JOB, headers=bearer(each["name"]))).raise_for_status()
        await until(lambda: senders("/commands?status=queued", 11))
        await api.reload(api=api.table["api"] | {"tokens": [OWNER, *after]})
        assert await until(lambda: senders("/jobs?status=cancelled", 4)) == {each["name"] for each in cancelled}
        assert await senders("/commands?status=queued", 3) == {"renewed", "widened"}
        assert "the token gone is gone" in str(await api.get("/audit"))


async def queue_commands(api, tokens):
    """One from each token to each station, and one from the bridge itself."""
    api.http.headers.update(bearer("admin"))
    for each in tokens:
        for station in each.get("stations", "AB"):
            request = {"command": "get_time", "wait": 0}
            sent = await api.http.post(f"/stations/{station}/commands", json=request, headers=bearer(each["name"]))
            assert sent.status_code == 202
    await api.context.commands.submit("A", Request(command="get_time"), "gateway")


async def queued_after_revocation(api):
    async def is_audited():
        return "the token gone is gone" in str(await api.get("/audit"))

    await until(is_audited)
    return sorted((each["sender"], each["station"]) for each in (await api.get("/commands?status=queued"))["items"])


async def test_a_reload_cancels_the_queued_commands_that_their_tokens_no_longer_allow(tmp_path):
    before = [token("gone"), token("reader"), token("demoted", role="admin"), token("narrowed")]
    before += [token("renewed", stations=["A"]), token("widened", stations=["B"])]
    after = [token("reader", role="read"), token("demoted"), token("narrowed", stations=["A"])]
    after += [token("renewed", token="new", stations=["A"]), token("widened", role="admin")]
    async with reloadable(tmp_path, stations=STATIONS, api={"bind": "127.0.0.1:0", "tokens": [OWNER, *before]}) as api:
        await queue_commands(api, before)
        raw = {"command": "raw", "params": {"code": "1011"}, "wait": 0}  # only an admin may send it
        assert (await api.http.post("/stations/B/commands", json=raw, headers=bearer("demoted"))).status_code == 202
        await api.reload(api=api.table["api"] | {"tokens": [OWNER, *after]})
        left = [("demoted", "A"), ("demoted", "B"), ("gateway", "A"), ("narrowed", "A"), ("renewed", "A")]
        assert await queued_after_revocation(api) == [*left, ("widened", "B")]


async def test_a_token_named_like_the_bridges_own_sender_loses_only_its_own_commands(tmp_path):
    before = [token("gone"), token("gateway", stations=["B"])]
    async with reloadable(tmp_path, stations=STATIONS, api={"bind": "127.0.0.1:0", "tokens": [OWNER, *before]}) as api:
        await queue_commands(api, before)
        await api.reload(api=api.table["api"] | {"tokens": [OWNER]})
        assert await queued_after_revocation(api) == [("gateway", "A")]
        await CommandRevocation(api.context).apply()
        assert await api.context.commands.token_uses.count() == 0


async def test_a_backfill_request_ends_with_its_token(tmp_path):
    stations = [STATIONS[0] | {"expected": {"kinds": ["hour"], "since": "2025-01-01"}}]
    section = {"bind": "127.0.0.1:0", "tokens": [OWNER, token("gone")]}
    async with reloadable(tmp_path, stations=stations, api=section) as api:
        api.http.headers.update(bearer("admin"))
        asked = await api.http.post("/stations/A/backfill", json={"kind": "hour"}, headers=bearer("gone"))
        assert asked.raise_for_status().json()["items"]
        await api.reload(api=section | {"tokens": [OWNER]})
        assert await queued_after_revocation(api) == []


async def test_a_tag_renamed_in_both_the_token_and_the_stations_cancels_nothing(tmp_path):
    def tagged(tag, *others):
        tokens = [OWNER, token("app", stations=[f"tag:{tag}"]), *others]
        stations = [each | {"tags": [tag]} for each in STATIONS]
        return {"stations": stations, "api": {"bind": "127.0.0.1:0", "tokens": tokens}}

    async with reloadable(tmp_path, **tagged("old", token("gone"))) as api:
        await queue_commands(api, [token("app"), token("gone")])
        await api.reload(**tagged("new"))
        assert await queued_after_revocation(api) == [("app", "A"), ("app", "B"), ("gateway", "A")]


async def test_a_restart_under_another_name_cancels_the_queued_commands_of_a_token_that_is_gone(tmp_path):
    def started(node, *tokens):
        return reloadable(tmp_path, node=node, stations=STATIONS, api={"bind": "127.0.0.1:0", "tokens": tokens})

    kept, gone = token("kept", stations=["B"]), token("gone")
    async with started("first", OWNER, kept, gone) as api:
        await queue_commands(api, [kept, gone])
    async with started("second", OWNER, kept) as api:
        api.http.headers.update(bearer("admin"))
        assert await queued_after_revocation(api) == [("gateway", "A"), ("kept", "B")]


@pytest.mark.integration
async def test_a_process_without_the_token_cancels_its_job_only_when_the_one_that_took_it_is_gone(tmp_path):
    with Redis(tmp_path) as redis:
        table = {"store": {"url": redis.url}, "stations": STATIONS}
        async with bridge(tmp_path, node="other", api={"tokens": [OWNER]}, **table) as other:
            other.http.headers.update(bearer("admin"))

            async def listed(path, status):
                return len((await other.get(path, status=status))["items"])

            async def both_queued():
                return await listed("/commands", "queued") == 2

            async with bridge(tmp_path, node="taker", api={"tokens": [token("app")]}, **table) as taker:
                await taker.json("POST", "/jobs", 202, json=JOB | {"rate": 1}, headers=bearer("app"))
                await until(both_queued)
                assert await listed("/jobs", "running") == 1
            await until(lambda: listed("/jobs", "cancelled"))


@pytest.mark.integration
async def test_a_process_without_the_token_cancels_its_command_only_when_the_one_that_took_it_is_gone(tmp_path):
    with Redis(tmp_path) as redis:
        table = {"store": {"url": redis.url}, "stations": STATIONS}
        async with reloadable(tmp_path, node="other", api={"bind": "127.0.0.1:0", "tokens": [OWNER]}, **table) as other:

            async def status_after_check(command):
                await CommandRevocation(other.context).apply()
                return (await other.context.store.commands.get(command["id"])).status

            async with bridge(tmp_path, node="taker", api={"tokens": [token("app")]}, **table) as taker:
                request = {"command": "get_time", "wait": 0}
                sent = await taker.json("POST", "/stations/A/commands", 202, json=request, headers=bearer("app"))
                assert await status_after_check(sent) == "queued"
            assert await status_after_check(sent) == "cancelled"
