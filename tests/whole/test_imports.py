"""A feature that is not configured costs no memory."""

import re
from importlib.util import find_spec

import httpx

from tests.support.basics import free_port
from tests.support.servers import Bridge, Mosquitto

LIBRARIES = "amqtt confluent_kafka cryptography gmssl httpx openpyxl pymodbus redis serial sqlalchemy websockets xlrd"
FEATURES = """
    forwarder.mqtt.embedded forwarder.mqtt.presets.alibaba forwarder.mqtt.presets.aws forwarder.mqtt.presets.huawei
    forwarder.mqtt.presets.homeassistant forwarder.mqtt.presets.thingsboard
    forwarder.outputs.runner forwarder.outputs.http forwarder.outputs.kafka forwarder.outputs.mirror
    forwarder.outputs.sql gateway.mirror_frames gateway.transports.dialled gateway.transports.mqtt
    gateway.transports.serial gateway.transports.udp poller.modbus poller.sources processors.alarms simulator
    store.backends.redis uplink.dispatcher
"""


def test_a_listener_and_a_broker_import_no_other_feature(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONVERBOSE", "1")
    listeners = [{"protocol": "hj212", "bind": f"127.0.0.1:{free_port()}"}]
    with (
        Mosquitto(tmp_path) as broker,
        Bridge(tmp_path, listeners=listeners, brokers=[{"name": "b", "url": broker.url}]) as bridge,
    ):
        httpx.get(f"{bridge.url}/metrics", trust_env=False).raise_for_status()
        imported = set(re.findall(r"^import '([\w.]+)'", bridge.log.read_text(), re.MULTILINE))
    assert all(find_spec(f"envbridge.{name}") for name in FEATURES.split())
    assert {"paho", "envbridge.forwarder.mqtt.presets.native", "envbridge.gateway.transports.tcp"} <= imported
    assert imported & {*LIBRARIES.split(), *(f"envbridge.{name}" for name in FEATURES.split())} == set()
