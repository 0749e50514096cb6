import json
import time
from bisect import bisect_left
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from types import SimpleNamespace

import pytest

from envbridge.forwarder.mqtt import states
from envbridge.forwarder.mqtt.messages import EncodeError, Refresh
from envbridge.forwarder.mqtt.presets import alibaba, huawei, preset_class
from tests.forwarder.platforms import KEYS, STATIONS, connected, spy
from tests.forwarder.support import advance, appear, drained, numbered, set_aside, status_when, store
from tests.support.basics import NOON, configure, record, until

NOON_MS = 1772337600000


def preset_of(tmp_path, name, now=0.0, **keys):
    config = configure(
        tmp_path, node="hut", brokers=[{"name": "b", "url": "mqtt://h", "preset": name} | KEYS[name] | keys]
    )
    return preset_class(name)(config.brokers[0], SimpleNamespace(config=config, clock=lambda: now))


def test_alibaba_signing_vector():
    fields = {"productKey": "pk", "timestamp": "789", "deviceName": "device", "clientId": "12345"}
    assert alibaba.sign("secret", fields, "sha1").upper() == "FAFD82A3D602B37FB0FA8B7892F24A477F851A14"


@pytest.mark.parametrize(("url", "mode"), [("mqtt://h", 3), ("mqtts://h", 2)])
def test_alibaba_login(tmp_path, url, mode):
    login = preset_of(tmp_path, "alibaba", 0.789, url=url, username="device", client_id="12345").login()
    assert login.client_id == f"12345|securemode={mode},signmethod=hmacsha256,timestamp=789|"
    # From `openssl dgst -sha256 -hmac secret`, over the text of the vendor's vector.
    assert login[1:3] == ("device&pk", "6074a46a91b1ebb2cc4ea42790ad0e80202c9843859fc292e57c4eb19fad9e57")


def test_huawei_login_vector(tmp_path):
    login = preset_of(tmp_path, "huawei", datetime(2025, 4, 14, 1, 59, tzinfo=UTC).timestamp()).login()
    password = "c75150e6cb841417396819e4d2ee4358a416344a03a083e3a8567074ddec820a"
    assert login[:4] == ("gw_0_0_2025041401", "gw", password, None)


def test_aws_login_and_topic_limits(tmp_path):
    assert preset_of(tmp_path, "aws", url="mqtts://u:p@h:443").login().alpn == "mqtt"
    assert preset_of(tmp_path, "aws", url="mqtts://u:p@h").login().alpn is None
    assert preset_of(tmp_path, "aws", topic="$aws/rules/r/1/2/3/4/5/6/7/{station}").topic("A", "hour")
    with pytest.raises(EncodeError):
        preset_of(tmp_path, "aws", topic="0/1/2/3/4/5/6/7/{station}").topic("A", "hour")
    assert len(preset_of(tmp_path, "aws", topic="t/{station}").topic("A" * 254, "hour")) == 256
    with pytest.raises(EncodeError):
        preset_of(tmp_path, "aws", topic="t/{station}").topic("A" * 255, "hour")


@pytest.mark.parametrize(("preset", "most"), [("alibaba", 20), ("huawei", 100)])
def test_a_batch_never_exceeds_the_platforms_own(tmp_path, preset, most):
    assert [preset_of(tmp_path, preset, batch=most + n).batch for n in (-1, 0, 1)] == [most - 1, most, most]


async def test_alibaba_takes_200_properties_in_a_message(tmp_path, mosquitto):
    def wide(station, count):
        return record(station, values={f"x{n}": {"Rtd": n} for n in range(count)})

    async with connected(tmp_path, mosquitto, "alibaba", rate=1000) as (context, platform):
        await store(context, [wide("S0", 200), wide("S1", 201), wide("S2", 1)])
        await drained(context)
        assert [aside.record.station for aside in await set_aside(context)] == ["S1"]
    assert [(device, len(values)) for device, _, values in platform.readings] == [("S0", 200), ("S2", 1)]


@pytest.mark.parametrize(
    ("preset", "rate", "size"),
    [("alibaba", 30, 256 * 1024), ("huawei", 50, 2**20), ("aws", 100, 128 * 1024), ("thingsboard", 100, 65_536)],
)
def test_the_defaults_are_within_the_published_limits(tmp_path, preset, rate, size):
    made = preset_of(tmp_path, preset)
    assert made.rate + 1 <= rate
    assert made.max_message <= size


@pytest.mark.parametrize(("preset", "limit"), [("huawei", 1_000_000), ("aws", 512 * 1024)])
def test_the_defaults_are_within_the_published_bandwidth(tmp_path, preset, limit):
    assert preset_of(tmp_path, preset).byte_rate < limit


async def test_huawei_gets_at_most_150_states_a_second(tmp_path, mosquitto):
    began = []

    async def crowd(context, _):
        for number in range(200):
            await appear(context, f"S{number}")
        began.append(time.monotonic())

    async with connected(tmp_path, mosquitto, "huawei", crowd) as (_, platform):
        await until(lambda: len(platform.online) == 200)
    assert platform.state_times[150] - began[0] > 1


def test_huawei_time_with_milliseconds():
    assert huawei._time(1597234332333) == "2020-08-12T12:12:12.333Z"  # the vendor's example


@pytest.mark.parametrize(
    ("preset", "keys", "size"),
    [
        ("thingsboard", {"rate": 150, "batch": 2000}, 65_536),
        ("alibaba", {"rate": 400}, 256_000),
        ("huawei", {"rate": 80}, 1_000_000),
        ("aws", {"batch": 1000, "byte_rate": "2MB"}, 128_000),
    ],
)
async def test_a_backlog_drains_within_the_limits(tmp_path, mosquitto, monkeypatch, preset, keys, size):
    sent = []
    spy(monkeypatch, "publish", lambda message: sent.append((time.monotonic(), len(message.payload))))

    async def backlog(context, _):
        await store(context, numbered(range(10_000), STATIONS))

    async with connected(tmp_path, mosquitto, preset, backlog, **keys) as (context, platform):
        assert (await drained(context)).counts == {}
        await until(lambda: len(platform.readings) >= 10_000)
    for index, station in enumerate(STATIONS):
        got = [values["w01018"] for device, _, values in platform.readings if device == station]
        assert got == list(range(index, 10_000, 25))
    times, sizes = zip(*sent, strict=True)
    totals = [0, *accumulate(sizes)]
    assert max(sizes) <= size
    for first, moment in enumerate(times):
        end = bisect_left(times, moment + 1)
        assert end - first <= keys.get("rate", 90) + 1
        assert preset != "aws" or totals[end - 1] - totals[first] <= 2_000_000


@pytest.mark.parametrize(
    ("preset", "stamp"), [("thingsboard", NOON_MS), ("alibaba", NOON_MS), ("huawei", "20260301T040000Z")]
)
async def test_telemetry_has_the_stations_time_and_states_follow(tmp_path, mosquitto, monkeypatch, preset, stamp):
    monkeypatch.setattr(states, "POLL", 0.05)
    hour = record("S0", kind="hour", received=NOON + timedelta(days=2), values={"w01018": {"Avg": 10, "Flag": "N"}})
    async with connected(tmp_path, mosquitto, preset, rate=1000) as (context, platform):
        await appear(context, "S0")
        await until(lambda: platform.online.get("S0"))
        await appear(context, "S0", online=False)
        await until(lambda: not platform.online["S0"])
        await store(context, [hour])
        await until(lambda: platform.readings)
        await until(lambda: not platform.online["S0"])  # though its backlog had to connect it
    assert platform.readings == [("S0", stamp, {"w01018_hour_Avg": 10, "w01018_hour_Flag": "N"})]
    assert type(platform.readings[0][2]["w01018_hour_Avg"]) is (float if preset == "alibaba" else int)


async def test_thingsboard_keeps_numbers_as_numbers(tmp_path, mosquitto):
    sent = {"a": 0.1 + 0.2, "b": -1.2345678901234e-7, "c": 1e-16, "d": 1234.5678901234567}
    async with connected(tmp_path, mosquitto, "thingsboard") as (context, platform):
        await store(context, [record("S0", values={code: {"Rtd": value} for code, value in sent.items()})])
        [(_, _, kept)] = await until(lambda: platform.readings)
    assert kept == sent | {"a": 0.3, "b": -0.000000123456789}


@pytest.mark.parametrize("verdict", [{"code": 429, "message": "too many requests"}, None])
async def test_alibaba_delivers_only_on_its_reply(tmp_path, mosquitto, verdict):
    async with connected(tmp_path, mosquitto, "alibaba", rate=1000, timeout=0.5) as (context, platform):
        accept, platform.verdict = platform.verdict, lambda _: verdict
        await store(context, numbered(range(3), ["S0"]))
        assert (await status_when(context, lambda s: s.error)).backlog == 3
        platform.verdict = accept
        assert (await drained(context)).counts == {}
    assert {values["w01018"] for _, _, values in platform.readings} == {0, 1, 2}


@pytest.mark.parametrize(
    ("codes", "final"),
    [
        # From the vendor's "Error codes for devices": faults of the data, then of the platform or the account.
        ((460, 6106, 6207, 6300, 6306, 6308, 6310, 6320, 6322, 6326, 6357), True),
        ((6313, 6314, 6316, 6318, 6323, 6329, 429, 500, 5159, 6100, 6401), False),
    ],
)
def test_alibaba_gives_up_only_on_faults_of_the_data(tmp_path, codes, final):
    preset, topic = preset_of(tmp_path, "alibaba"), "/sys/pk/gw/thing/event/property/pack/post_reply"
    for code in codes:
        assert preset.parse(topic, b'{"id":"1","code":%d}' % code, False).refusal.final is final, code


@pytest.mark.parametrize(
    "verdict",
    [{"code": 6322}, {"code": 200, "message": "success", "data": {"w01018": "tsl parse: params not exist"}}],
)
async def test_alibaba_sets_aside_only_the_record_that_fails_a_batch(tmp_path, mosquitto, verdict):
    async with connected(tmp_path, mosquitto, "alibaba", rate=1000) as (context, platform):
        platform.verdict = lambda devices: verdict if "S3" in devices else {"code": 200, "data": {}}
        await store(context, [*numbered(range(6), STATIONS), record("unlisted")])
        await drained(context)
        assert [aside.record.station for aside in await set_aside(context)] == ["S3", "unlisted"]
    assert [device for device, _, _ in platform.readings] == ["S0", "S1", "S2", "S4", "S5"]


async def test_alibaba_holds_a_sub_device_that_cannot_log_in(tmp_path, mosquitto):
    async with connected(tmp_path, mosquitto, "alibaba", rate=1000) as (context, platform):
        right, platform.secrets["S0"] = platform.secrets["S0"], "changed"
        await store(context, numbered(range(6), ["S0", "S1"]))
        await until(lambda: len(platform.readings) == 3)
        assert "6287" in (await status_when(context, lambda s: s.error)).error
        platform.secrets["S0"] = right
        await drained(context)
    assert [values["w01018"] for _, _, values in platform.readings] == [1, 3, 5, 0, 2, 4]


HUAWEI = "$oc/devices/gw/sys"
RESULT = {"status": "succeeded", "result": '{"time":"noon"}'}
CALLS = {
    "thingsboard": (
        "v1/gateway/rpc",
        lambda name: {"device": "S0", "data": {"id": 7, "method": name, "params": {}}},
        "v1/gateway/rpc",
        {"device": "S0", "id": 7, "data": {"status": "succeeded", "result": {"time": "noon"}}},
    ),
    "alibaba": (
        "/sys/sub/S0/thing/service/send",
        lambda name: {"id": "7", "method": "thing.service.send", "params": {"command": name, "params": "{}"}},
        "/sys/sub/S0/thing/service/send_reply",
        {"id": "7", "code": 200, "data": RESULT},
    ),
    "huawei": (
        f"{HUAWEI}/commands/request_id=r7",
        lambda name: {"object_device_id": "S0", "service_id": "monitoring", "command_name": name, "paras": None},
        f"{HUAWEI}/commands/response/request_id=r7",
        {"result_code": 0, "response_name": "result", "paras": RESULT},
    ),
}


@pytest.fixture
def listening(monkeypatch):
    topics = []
    spy(monkeypatch, "subscribe", topics.extend)
    return lambda: [topic for topic in topics if not topic.endswith("_reply")]


async def test_alibaba_logs_a_sub_device_in_again_when_its_session_is_gone(tmp_path, mosquitto, listening):
    async with connected(tmp_path, mosquitto, "alibaba", rate=1000) as (context, platform):
        await appear(context, "S0")
        await until(lambda: platform.online.get("S0") and listening())
        platform.end_session("S0", 520)
        await until(lambda: platform.online["S0"])


@pytest.mark.parametrize(("code", "heard"), [(520, Refresh()), (427, None), (521, None), (522, None), (6401, None)])
def test_alibaba_notices_end_only_the_session_that_they_name(tmp_path, code, heard):
    preset = preset_of(tmp_path, "alibaba")
    assert preset.announce("S0") + preset.announce("S1")
    notice = json.dumps({"code": code, "data": {"productKey": "sub", "deviceName": "S0"}}).encode()
    assert [preset.parse("/ext/error/pk/gw", notice, False) for _ in range(2)] == [heard, None]
    assert [len(preset.announce(station)) for station in ("S0", "S1")] == [1, 0]


@pytest.mark.parametrize("preset", CALLS)
async def test_commands_and_replies(tmp_path, mosquitto, listening, preset):
    topic, call, reply_topic, reply = CALLS[preset]
    async with connected(tmp_path, mosquitto, preset, commands=True) as (context, platform):
        await until(listening)
        platform.publish(topic, 5)
        platform.publish(topic, call("fly"))
        await until(lambda: "has no 'fly'" in str(platform.payloads(reply_topic)))
        platform.publish(topic, call("get_time"))
        [command] = await until(context.store.commands.open)
        assert (command.station, command.command) == ("S0", "get_time")
        await advance(context, command, "succeeded", result={"time": "noon"})
        await until(lambda: reply in platform.payloads(reply_topic))


async def test_huawei_answers_a_slow_command_in_time_and_reports_its_end_later(
    tmp_path, mosquitto, monkeypatch, listening
):
    monkeypatch.setattr(huawei, "ANSWER_WITHIN", 0)
    topic, call, reply_topic, _ = CALLS["huawei"]
    async with connected(tmp_path, mosquitto, "huawei", commands=True) as (context, platform):
        await until(listening)
        platform.publish(topic, call("get_time"))
        [early] = await until(lambda: platform.payloads(reply_topic))
        [command] = await context.store.commands.open()
        await advance(context, command, "timeout", error="no result")
        [late] = await until(lambda: platform.payloads(f"{HUAWEI}/messages/up"))
    assert (early["result_code"], early["paras"]) == (0, {"status": "queued"})
    assert (late["id"], late["content"]) == ("r7", {"status": "timeout", "error": "no result"})


async def test_home_assistant_discovers_sensors_and_gets_only_the_newest_values(tmp_path, mosquitto, listening):
    async def backlog(context, _):
        await appear(context, "S0")
        await store(context, numbered(range(10_000), ["S0", "S1"]))
        await store(context, [record("S0", -1, time=NOON - timedelta(days=1))])  # fetched late

    topic = "homeassistant/sensor/envbridge_S0/w01018/config"
    async with connected(tmp_path, mosquitto, "homeassistant", backlog) as (context, platform):
        await drained(context)
        await until(listening)
        before = len(await until(lambda: platform.payloads(topic)))
        platform.publish("homeassistant/status", "online")
        await until(lambda: len(platform.payloads(topic)) > before)
    assert {values["w01018"] for values in platform.payloads("envbridge/latest/S0")} == {9998}
    assert {values["w01018"] for values in platform.payloads("envbridge/latest/S1")} == {9999}
    config = platform.payloads(topic)[-1]
    assert [each["topic"] for each in config.pop("availability")] == ["envbridge/bridge/hut", "envbridge/state/S0"]
    assert config == {
        "name": "cod",
        "unique_id": "envbridge_S0-w01018",
        "state_topic": "envbridge/latest/S0",
        "value_template": "{{ value_json.get('w01018') }}",
        "device": {"identifiers": ["envbridge_S0"], "name": "North"},
        "state_class": "measurement",
        "unit_of_measurement": "mg/L",
        "availability_mode": "all",
    }
