"""Publishes the store to each MQTT broker from that broker's own cursor, and takes commands and records from it.

A record goes from the store's `Outbox` through `OutboxReader`, `Backlog` and `Sender` to `MqttConnection`.
"""

from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from typing import Protocol

from envbridge.app.context import Context
from envbridge.app.supervisor import Component
from envbridge.config import Config
from envbridge.config.brokers import Broker
from envbridge.config.model import EMBEDDED
from envbridge.config.outputs import OutputSection
from envbridge.config.types import Address
from envbridge.forwarder.mqtt.destination import BrokerDestination
from envbridge.forwarder.mqtt.presets import check_brokers
from envbridge.forwarder.outputs import check_outputs
from envbridge.tasks import background

__all__ = ["running"]


def running(context: Context) -> AbstractAsyncContextManager[None]:
    return context.supervise(partial(_components, context))


def _components(context: Context, config: Config) -> Iterator[Component]:
    check_brokers(config.brokers)
    check_outputs(config.outputs)
    if config.embeds_broker:
        bind = config.embedded_broker
        yield Component("embedded broker", bind, partial(_embedded, context, bind), {bind: "embedded_broker"})
    for broker in config.brokers:
        yield Component(f"broker {broker.name}", broker, partial(_delivering, context, broker))
    for output in config.outputs:
        yield Component(f"output {output.name}", output, partial(_delivering, context, output))


class _Destination(Protocol):
    async def run(self) -> None: ...
    async def stop(self) -> None: ...


def _destination(context: Context, section: Broker | OutputSection) -> _Destination:
    """The runners of outputs are imported only where one is configured."""
    if isinstance(section, Broker):
        return BrokerDestination(section, context)
    if section.is_mirror:
        from envbridge.forwarder.outputs.mirror.runner import MirrorRunner

        return MirrorRunner(section, context)
    from envbridge.forwarder.outputs.runner import OutputRunner

    return OutputRunner(section, context)


@asynccontextmanager
async def _delivering(context: Context, section: Broker | OutputSection) -> AsyncIterator[None]:
    destination = _destination(context, section)
    async with background(destination.run()):
        try:
            yield
        finally:
            await destination.stop()


@asynccontextmanager
async def _embedded(context: Context, bind: Address) -> AsyncIterator[None]:
    from envbridge.forwarder.mqtt.embedded import serving  # amqtt is slow to import

    with context.ports.open("mqtt", bind, "embedded_broker") as (sock, address):
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
        broker = Broker(name=EMBEDDED, url=f"mqtt://{Address(host, address.port)}", version="3.1.1")
        async with serving(sock), _delivering(context, broker):
            yield
