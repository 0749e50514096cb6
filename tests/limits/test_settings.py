"""Each bound on a setting, at its stated value and one step beyond."""

import pytest

from envbridge.config import ConfigError
from tests.support.basics import configure

POINT = {"code": "x", "register": 40001, "type": "uint16", "writable": True}
WRITE = {"point": "x", "value": 1}


def entry(name, /, **given):
    return lambda **keys: {name: [given | keys]}


def section(name, /, **given):
    return lambda **keys: {name: given | keys}


def named(count, value):
    return {f"x{n}": value for n in range(count)}


def readings(count):
    return [{"station": "A", "code": "cod", "register": 400001 + 2 * n} for n in range(count)]


station = entry("stations", id="A")
szy206 = entry("stations", id="3201010700", protocol="szy206")
sl651 = entry("centres", name="c", url="sl651://127.0.0.1:9")
centre = entry("centres", name="c", url="hj212://127.0.0.1:9")
broker = entry("brokers", name="b", url="mqtt://127.0.0.1")
output = entry("outputs", name="o", url="http://127.0.0.1")
device = entry("devices", station="A", url="modbus-tcp://127.0.0.1:9", points=[POINT])
rule = entry("alarms", name="r", rule="zero", command="get_time")
server = section("modbus_server", bind="127.0.0.1:0", readings=readings(1))
redis = section("store", url="redis://127.0.0.1")


def token(token):
    return {"api": {"tokens": [{"name": "t", "token": token}]}}


def mapped(**keys):
    return device(commands=[{"name": "calibrate", "writes": [WRITE]} | keys])


def point(**keys):
    return device(points=[POINT | keys])


def identity(**keys):
    return sl651(stations=["0011223344"], **keys)


# Where the setting goes, its key, its stated bound, and what makes a value of that size.
MOST = [
    (station, "tags", 50, lambda n: list(named(n, 0))),
    (station, "tags", 64, lambda n: ["t" * n]),
    (station, "codes", 1000, lambda n: named(n, "cod")),
    (szy206, "history_interval", 1440, int),
    (szy206, "tp_delay", 255, int),
    (identity, "centre_address", 255, int),
    (centre, "connections", 8, int),
    (centre, "priority", 9, int),
    (centre, "decimals", 15, lambda n: {"w01018": n}),
    (centre, "realtime_interval", 86_400, int),
    (broker, "realtime_interval", 86_400, int),
    (output, "realtime_interval", 86_400, int),
    (output, "batch", 10_000, int),
    (output, "timeout", 3600, int),
    (device, "history_days", 366, int),
    (device, "max_drift", 86_400, int),
    (device, "max_gap", 125, int),
    (device, "url", 4_000_000, lambda n: f"rtu:///dev/ttyUSB9?baud={n}"),
    (device, "commands", 200, lambda n: [{"name": name, "writes": [WRITE]} for name in named(n, 0)]),
    (mapped, "writes", 50, lambda n: [WRITE] * n),
    (mapped, "writes", 120, lambda n: [WRITE | {"wait": 60}, WRITE | {"wait": n - 60}]),
    (point, "labels", 256, lambda n: dict.fromkeys(map(str, range(n)), "on")),
    (dict, "alarms", 1000, lambda n: [{"name": name, "rule": "zero"} for name in named(n, 0)]),
    (entry("stations", id="A", units=named(1001, "mg/L")), "limits", 1000, lambda n: named(n, {"max": 1})),
    (rule, "codes", 1000, lambda n: ["cod"] * n),
    (rule, "expires_in", 43_200, int),
    (rule, "count", 100_000, int),
    (server, "readings", 5000, readings),
    (server, "max_connections", 100, int),
    (section("gateway"), "file_timeout", 7 * 86_400, int),
    (section("store"), "sync_interval", 3600, int),
    (redis, "replicas", 16, int),
    (token, "token", 1024, lambda n: "t" * n),
]
NAMED_AS = {"writes": r"commands\[0\]"}


@pytest.mark.parametrize(("table", "key", "most", "make"), MOST, ids=[f"{row[1]}-{row[2]}" for row in MOST])
def test_the_most(tmp_path, table, key, most, make):
    configure(tmp_path, **table(**{key: make(most)}))
    with pytest.raises(ConfigError, match=NAMED_AS.get(key, key)):
        configure(tmp_path, **table(**{key: make(most + 1)}))
