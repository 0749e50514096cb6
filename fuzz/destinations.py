"""What comes back from a destination: a broker, an old platform, a webhook or a robot."""

from contextlib import suppress
from types import SimpleNamespace

import httpx

from envbridge.config import Config
from envbridge.config.brokers import Broker, PlatformDevice
from envbridge.config.outputs import OutputSection
from envbridge.forwarder.mqtt.messages import CommandRequest, Message
from envbridge.forwarder.mqtt.presets import PRESETS, preset_class
from envbridge.forwarder.mqtt.presets.base import Preset
from envbridge.forwarder.outputs.base import Failed, Rejected, Unavailable
from envbridge.forwarder.outputs.http import FORMATS
from envbridge.forwarder.outputs.http.endpoint import Answer
from envbridge.net.mqtt.connection import MqttConnection
from envbridge.net.mqtt.types import Login
from envproto import Peer, Settings
from envproto.protocols import PROTOCOLS
from fuzz.stations import NOW
from tests.support.stations import hj212, sl651, szy206, upload


def fuzz_mqtt(data: bytes) -> None:
    """What a broker sends: as a stream, and as a topic and a payload for each platform."""
    link = MqttConnection(Login("c", None, None), bool(sum(data[:1]) & 1), 60)
    link._paho.connect("broker")
    link.publish(Message(b"t", b""))
    link.data_received(data[1:20])
    link.data_received(data[20:])
    topic, _, payload = data.partition(b" ")
    for preset in _PLATFORMS:
        inbound = None
        with suppress(ValueError, RecursionError):
            inbound = preset.parse(topic.decode(), payload, False)
        if isinstance(inbound, CommandRequest):
            preset.failure(inbound, "refused")


def _platform(name: str) -> Preset:
    keys = {"username": "g", "password": "s", "commands": name != "homeassistant", "ingest": name == "envbridge"}
    if name == "alibaba":
        keys |= {"product_key": "p", "devices": {"A": PlatformDevice(secret="s", product_key="p")}}
    context = SimpleNamespace(config=Config(), clock=lambda: NOW)
    return preset_class(name)(Broker(name="b", url="mqtt://127.0.0.1", preset=name, **keys), context)


_PLATFORMS = [_platform(name) for name in PRESETS]


def fuzz_mirror(data: bytes) -> None:
    """The first byte picks where the stream is cut. The rest is read as it is, and in each protocol's envelope."""
    cut, rest = sum(data[:1]), data[1:]
    framed = (
        hj212(rest),
        szy206(rest[:240].hex()),
        sl651(cut, rest[:4000].hex(), end=rest[-1] if rest else 4, down=True),
    )
    for wire in PROTOCOLS.values():
        downlink = wire.downlink(Peer(Settings(id="3201010700", edition="2021" if cut & 1 else "2016")))
        for piece in (rest[:cut], rest[cut:], *framed):
            for frame in downlink.feed(piece):
                assert wire.show(frame.raw).isprintable()


def fuzz_webhook(data: bytes) -> None:
    """The first byte picks the status. Then come a Retry-After header, a line feed and the body."""
    header, _, body = data[1:].partition(b"\n")
    headers = httpx.Headers([(b"Retry-After", header)] if header else [])
    answer = Answer((200, 204, 400, 401, 413, 429, 500, 503)[sum(data[:1]) & 7], headers, body, "")
    for name, kind in FORMATS.items():
        section = OutputSection(name="o", url="http://127.0.0.1", format=name)
        with suppress(Failed, Rejected, Unavailable):
            kind(section, SimpleNamespace(clock=lambda: NOW)).judge(answer, [])


MQTT_SEEDS = [
    b"\1\x20\3\0\0\0\x90\4\0\1\0\1\x40\4\0\1\x87\0\x32\x08\0\1t\0\7\0hi\xd0\0\xe0\2\x95\0",
    b"\0\x20\2\0\0\x40\2\0\1\x30\5\0\1thi",
    b'envbridge/command/A {"id":"1","command":"get_time"}',
    b'v1/gateway/rpc {"device":"A","data":{"id":1,"method":"send","params":{"command":"a","params":"{}"}}}',
    b'/sys/p/g/thing/event/property/pack/post_reply {"id":"1","code":200,"data":{"a":"b"}}',
    b'/sys/p/A/thing/service/send {"id":1,"params":{"command":"get_time"}}',
    b'$oc/devices/g/sys/commands/request_id=1 {"object_device_id":"A","command_name":"send","paras":{}}',
]
MIRROR_SEEDS = [
    b"\7QN=20260301120000000;ST=91;CN=9014;PW=1;MN=A;Flag=4;CP=&&QnRtn=1&&",
    b"\7" + upload("A", 1, cn="1011", data=""),
    bytes.fromhex("00 30 3201010700 C0 00"),
    bytes.fromhex("32 0001 260301120000 04"),
]
WEBHOOK_SEEDS = [
    b'\0\n{"errcode":130101,"errmsg":"send too fast","code":11232}',
    b'\005120.5\n{"errcode":[["0"]],"code":1e3}',
    b"\7Sun, 01 Mar 2026 04:10:00 GMT\n<html>",
]
