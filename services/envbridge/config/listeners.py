"""`[[listeners]]` and `[gateway]`: where stations connect, and how they are treated."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta
from msgspec.structs import replace

from envbridge.config.brokers import Broker
from envbridge.config.stations import AnyProtocolName, check_id
from envbridge.config.topics import check_topics, overlap
from envbridge.config.types import Address, ConfigError, Count, Name, Seconds, Section, ServerTls, UdpAddress
from envproto.commands import CommandError, complete_times
from envproto.modbus import Endpoint
from envproto.protocols import PROTOCOLS
from envproto.wire import specs_of

_Topic: TypeAlias = Annotated[str, Meta(min_length=1, max_length=1024)]
_LIKE_DEVICE = {"serial": "ascii", "tcp": "ascii-tcp"}
"""For each scheme of `url`, that of a device's URL which is written the same way."""


class Listener(Section, frozen=True, kw_only=True):
    """One `[[listeners]]` entry: a port, a serial line or MQTT topics, on which stations or DTUs reach us."""

    protocol: AnyProtocolName
    bind: Address | None = None
    transport: Literal["tcp", "udp"] = "tcp"
    optional: bool = False
    """The bridge starts even if it cannot listen here."""
    url: str | None = None
    """A serial port, or a serial server that we dial."""
    broker: Name | None = None
    topic: _Topic | None = None
    reply_topic: _Topic | None = None
    unknown_stations: Literal["accept", "refuse"] | None = None
    tls: ServerTls | None = None
    proxy_protocol: bool = False
    idle_timeout: Seconds = 5 * 3600
    """Above the four hours that a river station may keep silent. TCP keep-alive finds dead links sooner."""
    max_connections: Count = 50_000
    station: str | None = None
    """All that arrives here belongs to this station."""

    def __post_init__(self) -> None:
        self._check_transport()
        if self.station is None:
            return
        try:
            check_id(self.station)
        except ValueError as error:
            raise ValueError(f"station: {error}") from None
        if (wire := PROTOCOLS.get(self.protocol)) and not wire.accepts_id(self.station):
            raise ValueError(f"station must be the {wire.title} address as {wire.id_rule}")

    def _check_transport(self) -> None:
        if [self.bind, self.url, self.broker].count(None) != 2:
            raise ValueError('give one of bind, url and broker, such as bind = "0.0.0.0:9212"')
        if self.transport == "udp" and not self.bind:
            raise ValueError("transport goes with bind; remove it")
        if self.optional and not self.bind:
            raise ValueError("optional goes with bind; remove it")
        if not (self.bind and self.transport == "tcp"):
            if self.protocol not in PROTOCOLS:
                raise ValueError("a Modbus listener takes only TCP, with bind; give other lines as a device's url")
            if self.tls or self.proxy_protocol:
                raise ValueError("tls and proxy_protocol are only for TCP, with bind; remove them")
        if self.broker:
            check_topics(self.topic, self.reply_topic)
        elif self.topic or self.reply_topic:
            raise ValueError("topic and reply_topic need broker, the name of a [[brokers]] entry")
        if self.url is not None:
            _ = self.endpoint

    @property
    def address(self) -> Address:
        """What a listener with `bind` binds."""
        assert self.bind
        return UdpAddress(self.bind.host, self.bind.port) if self.transport == "udp" else self.bind

    @property
    def endpoint(self) -> Endpoint:
        """The parts of `url`."""
        scheme, separator, rest = (self.url or "").partition("://")
        if not separator or scheme not in _LIKE_DEVICE or "#" in rest:
            raise ValueError('url must be like "serial:///dev/ttyS1?baud=9600" or "tcp://192.168.1.20:4001"')
        try:
            return Endpoint.parse(f"{_LIKE_DEVICE[scheme]}://{rest}")
        except ValueError as error:
            raise ValueError(f"url: {str(error).replace(_LIKE_DEVICE[scheme], scheme)}") from None

    @property
    def name(self) -> str:
        """What logs and reloads call it. It leaves out the host of `bind`, which may change while it runs."""
        if self.bind:
            place = f"{'UDP ' * (self.transport == 'udp')}port {self.bind.port}"
        else:
            place = self.endpoint.line if self.url else f"topic {self.topic} of {self.broker}"
        return f"{self.protocol} listener on {place}"

    @property
    def accepts_unknown(self) -> bool:
        if self.unknown_stations:
            return self.unknown_stations == "accept"
        if self.url:
            return bool(self.endpoint.path) or Address(self.endpoint.host, 0).loopback
        return bool(self.bind and self.bind.loopback)


def complete_listeners(listeners: Sequence[Listener], brokers: Sequence[Broker]) -> tuple[Listener, ...]:
    """Checks those that name a broker, and gives them the default for `unknown_stations` that its host implies."""
    by_name, completed = {broker.name: broker for broker in brokers}, list(listeners)
    for index, listener in enumerate(listeners):
        if listener.broker is None:
            continue
        if not (broker := by_name.get(listener.broker)):
            raise ConfigError(f"listeners[{index}].broker: no [[brokers]] entry is named {listener.broker!r}")
        if broker.preset != "envbridge":
            raise ConfigError(f"listeners[{index}].broker: the {broker.preset} preset has no topics for raw frames")
        for other, each in enumerate(listeners):
            if each.broker == broker.name and each.reply_topic and overlap(each.reply_topic, listener.topic or ""):
                raise ConfigError(
                    f"listeners[{index}].topic: it would read what is sent to listeners[{other}].reply_topic; "
                    'make them differ, as "dtu/+/up" and "dtu/+/down" do'
                )
            if other < index and each.broker == broker.name and overlap(each.topic or "", listener.topic or ""):
                raise ConfigError(f"listeners[{index}].topic: listeners[{other}] reads some of the same topics")
        if overlap(listener.topic or "", "envbridge/data/#"):
            raise ConfigError(f"listeners[{index}].topic: it would read our own records, under envbridge/data/")
        if not listener.unknown_stations and Address(broker.endpoint.host, 0).loopback:
            completed[index] = replace(listener, unknown_stations="accept")
    return tuple(completed)


class Step(Section, frozen=True, kw_only=True):
    """One command of `first_connection`."""

    command: str
    params: dict[str, Any] = {}

    def check(self) -> None:
        """Raises ValueError unless the step suits at least one dialect of a protocol that has a set-up."""
        specs = specs_of(wire for wire in PROTOCOLS.values() if wire.setup_commands(None, None))
        if self.command not in (names := sorted({spec.name for spec in specs if not spec.admin})):
            raise ValueError(
                f"first_connection: {self.command!r} cannot set a station up; choose from {', '.join(names)}"
            )
        faults = []
        for spec in (spec for spec in specs if spec.name == self.command):
            try:
                spec.parse(complete_times(self.params))
                return
            except CommandError as error:
                faults.append(str(error).replace(" - at ", " in "))  # the place in the file is added later
        raise ValueError(f"first_connection: {self.command}: {faults[-1]}")


class Gateway(Section, frozen=True, kw_only=True):
    """`[gateway]`: the limits and timeouts that all listeners share."""

    max_stations: Count = 200_000
    """How many unregistered stations one process takes in."""
    split_timeout: Seconds = 60
    """How long after its latest part an unfinished split message is published as it is."""
    file_timeout: Annotated[float, Meta(gt=0, le=7 * 86400)] | None = None
    """The same for a file, which its station may resume until then. By default, ten times `split_timeout`."""
    command_timeout: Seconds = 10
    command_retries: Annotated[int, Meta(ge=0, le=10)] = 3
    execution_timeout: Seconds = 60
    """How long a station that has accepted a command may stay silent."""
    first_connection: bool | tuple[Step, ...] = False
    """Commands for a station's first connection ever. True gives those that its protocol prescribes."""
    max_drift: Seconds | None = None
    """Set a station's clock when it is further off than this."""

    def __post_init__(self) -> None:
        for step in () if isinstance(self.first_connection, bool) else self.first_connection:
            step.check()
