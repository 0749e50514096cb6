"""A deployment on any of the stores, and the faults that can befall it."""

import asyncio
import resource
import signal
import struct
import sys
from collections import defaultdict
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from redis.crc import key_slot

from chaos.faults import Fault, freeze, restart
from chaos.network import Centre, Meter, Relay
from chaos.outputs import Outputs
from envbridge.store.backends.redis import keys
from tests.support.basics import free_port
from tests.support.mqtt import Subscriber
from tests.support.redis import Cluster, Redis
from tests.support.servers import Bridge, Mosquitto, Server
from tests.support.stations import SWING
from tests.support.transports import SerialPort, SerialServer, TlsBehindProxy, Topics, Udp, Way

STORES = ["sqlite", "redis", "cluster"]
SWINGING = ["swing5", "swing50"]
OVER_TCP = [*(f"plain{n}" for n in range(4)), "split0", "split1", *SWINGING]
STATIONS = [*OVER_TCP, "tls", "udp", "serial", "dialled", "mqtt"]
TERMINALS = [f"32010107{n:02}" for n in range(3)]
GAUGES = [f"0651A0000{n}" for n in range(2)]
METER = "meter"
_POINTS = [
    {"code": "w01018", "register": 40001},
    {"code": "valve", "register": 40100, "group": "control", "writable": True},
]
_TABLES = ["alarms", "commands", "destinations", "jobs", "losses", "presence", "splits", "timeline"]
_LIMIT = {"kind": "realtime", "max": SWING}
_ROBOTS = dict(zip(STORES, ("dingtalk", "wecom", "feishu"), strict=True))


class World:
    """The bridge's processes and all that they talk to."""

    protocols = (("hj212", OVER_TCP), ("szy206", TERMINALS), ("sl651", GAUGES))
    """Those that come over plain TCP, with their stations."""
    processes = (("gateway",), ("gateway",), ("forwarder", "poller"), ("forwarder", "poller"), ("api", "uplink"))
    """The services of each, on Redis."""

    def __init__(self, directory: Path, store: str, unsafe: str | None) -> None:
        self.directory, self._store = directory, store
        self._clock = directory / "clock"
        self.launcher = [sys.executable, Path(__file__).with_name("bridge.py"), self._clock]
        self.launcher += ["--unsafe", unsafe] if unsafe else []
        self.faults: dict[str, Fault] = {"step the clock": self._step_clock}
        self.ports: dict[str, list[int | Way]] = defaultdict(list)
        self.subscribers: list[Subscriber] = []
        self.brokers: list[Mosquitto] = []
        self.bridges: list[Bridge] = []
        self.redis: list[Redis] = []
        self._shared_listeners: list[dict[str, object]] = []

    async def start(self, stack: AsyncExitStack) -> None:
        self._stack = stack
        self._clock.write_bytes(bytes(8))
        self.centre = await stack.enter_async_context(Centre())
        upstream = await self._link("the centre", self.centre.port)
        self.meter = await stack.enter_async_context(Meter())
        line = f"modbus-tcp://127.0.0.1:{await self._link('the meter', self.meter.port)}"
        table = {
            "devices": [{"station": METER, "url": line, "interval": 0.2, "timeout": 1, "points": _POINTS}],
            "brokers": [await self._broker(name) for name in ("first", "second")],
            "centres": [{"name": "up", "url": f"hj212://127.0.0.1:{upstream}", "stations": STATIONS, "timeout": 1}],
            "gateway": {"command_timeout": 1, "execution_timeout": 3},
            # No day records are sent. Their short life makes retention run every 5 seconds.
            "store": {"retention_days": {"day": 0.0001}},
        }
        table |= await self._outputs_and_alarms()
        if self._store == "redis":
            redis = await self._process("Redis", Redis(self.directory))
            table["store"]["url"] = f"redis://127.0.0.1:{await self._link('Redis', redis.port)}/0"
            self.redis = [redis]
        elif self._store == "cluster":
            table["store"]["url"] = self._cluster()
        for index, services in enumerate(self.processes if self.redis else [()]):
            await self._bridge(f"{'+'.join(services) or 'bridge'} {index}", services, table)

    def _cluster(self) -> str:
        # redis-cli moves a node's slots in order, empty or not. So two nodes get only the busy ones, to pass between
        # them. No relay stands before a node, since a Cluster tells its clients where to connect.
        names = [*keys.META, *keys.LEASES, *(keys.table(name)[0] for name in _TABLES)]
        busy = sorted({key_slot(name.encode()) for name in names})
        slots = [sorted(set(range(16384)) - set(busy)), busy[::2], busy[1::2]]
        cluster = self._stack.enter_context(Cluster(self.directory, slots))
        self.redis = cluster.nodes
        for number, node in enumerate(cluster.nodes):
            self._add_faults(f"Redis {number}", node)
        return cluster.url

    async def _broker(self, name: str) -> dict[str, object]:
        # A broker that is killed loses what it has confirmed, which no bridge can help. This one saves and stops.
        folder = self.directory / name
        folder.mkdir()
        broker = self._stack.enter_context(Mosquitto(folder, "allow_anonymous true\npersistence true"))
        self.brokers.append(broker)
        self.subscribers.append(self._stack.enter_context(Subscriber(broker.port, "envbridge/data/#", "ledger")))
        self.faults[f"restart broker {name}"] = partial(restart, broker, signal.SIGTERM)
        self.faults[f"freeze broker {name}"] = partial(freeze, broker)
        port = await self._link(f"broker {name}", broker.port)
        return {"name": name, "url": f"mqtt://127.0.0.1:{port}", "timeout": 2}

    async def _outputs_and_alarms(self) -> dict[str, object]:
        fast, slow = SWINGING
        # Each output costs CPU for each record, so two get only some stations. A robot takes few messages a minute.
        self.outputs = Outputs(self.directory, _ROBOTS[self._store], sampled=[fast, "split0"], noticed=slow)
        sections = await self.outputs.start(self._stack, self._link)
        self.faults |= self.outputs.faults
        return {
            "outputs": sections,
            "stations": [{"id": fast, "limits": {"w01019": _LIMIT}}],
            "alarms": [
                {"name": "high", "stations": [slow], "rule": "limit", "codes": ["w01019"], "clear_count": 1} | _LIMIT
            ],
        }

    async def _way(self, station: str, way: Way) -> dict[str, object]:
        """Gives the station one more way in, and returns its listener."""
        self.ports[station].append(await self._stack.enter_async_context(way))
        return {"protocol": "hj212"} | way.keys

    async def _other_listeners(self, gateway: str) -> list[dict[str, object]]:
        """For every transport but plain TCP."""
        tls = TlsBehindProxy(self.directory)
        tls.port = await self._link(f"the TLS station to {gateway}", tls.port)
        own = {"tls": tls, "udp": Udp(), "serial": SerialPort(self.directory)}
        self._shared_listeners = self._shared_listeners or await self._dialled_listeners()
        return [await self._way(station, way) for station, way in own.items()] + self._shared_listeners

    async def _dialled_listeners(self) -> list[dict[str, object]]:
        """Every gateway has these, and they take turns."""
        dialled = await self._way("dialled", server := SerialServer())
        # A silenced relay still answers TCP keep-alive, so only the idle timeout finds it.
        dialled |= {"url": f"tcp://127.0.0.1:{await self._link('the serial server', server.port)}", "idle_timeout": 10}
        # Not the first broker: stations must go on while that one is stopped to make a backlog.
        return [dialled, await self._way("mqtt", Topics(self.brokers[1].port, "second"))]

    async def _bridge(self, name: str, services: tuple[str, ...], table: dict[str, object]) -> None:
        listeners = []
        if services in ((), ("gateway",)):
            for protocol, stations in self.protocols:
                port = free_port()
                listeners.append({"protocol": protocol, "bind": f"127.0.0.1:{port}"})
                relay = await self._link(f"{protocol} stations to {name}", port)
                for index, station in enumerate(stations):
                    self.ports[station].insert(index % 2, relay)
            listeners += await self._other_listeners(name)
        bridge = Bridge(self.directory, *services, listeners=listeners, **table)
        bridge.command[:3] = self.launcher
        self.bridges.append(await self._process(name, bridge))
        self.api = bridge.url  # the last one serves it
        if self._store == "sqlite":
            self.faults["fill the disk"] = partial(_fill_disk, bridge)

    def _add_faults(self, name: str, server: Server) -> None:
        self.faults[f"kill {name}"] = partial(restart, server, signal.SIGKILL)
        self.faults[f"freeze {name}"] = partial(freeze, server)

    async def _process(self, name: str, server: Server) -> Server:
        self._add_faults(name, server)
        self._stack.push(await asyncio.to_thread(server.start))  # it may need a relay, which runs on this loop
        return server

    async def _link(self, name: str, target: int) -> int:
        relay = await self._stack.enter_async_context(Relay(target))
        self.faults[f"cut the link of {name}"] = lambda seconds: asyncio.sleep(seconds, relay.cut())
        self.faults[f"silence the link of {name}"] = lambda seconds: asyncio.sleep(seconds, relay.silence())
        return relay.port

    async def _step_clock(self, seconds: float) -> None:
        self.set_clock((seconds - 1) * 86400 / 4)  # from hours behind to days ahead

    def set_clock(self, offset: float) -> None:
        with self._clock.open("r+b") as file:
            file.write(struct.pack("d", offset))


async def _fill_disk(bridge: Bridge, seconds: float) -> None:
    """Every write fails for a while, as on a full disk. Half the time the bridge dies meanwhile."""
    resource.prlimit(bridge.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    await asyncio.sleep(seconds)
    if int(seconds * 1000) % 2:
        await restart(bridge, signal.SIGKILL, 0)
    resource.prlimit(bridge.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
