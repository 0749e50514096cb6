"""Puts the lines, polls, commands and DTU listeners of all `[[devices]]` together."""

from collections import defaultdict
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

from envbridge.app import listeners
from envbridge.app.context import Context
from envbridge.app.supervisor import Component
from envbridge.commands.runner import Runner
from envbridge.config import Config
from envbridge.config.devices import Device, dtu_of
from envbridge.config.listeners import Listener
from envbridge.poller.modbus import device_tasks, pulses
from envbridge.poller.modbus.dtu import DtuConnection, Dtus
from envbridge.poller.modbus.executor import Executor
from envbridge.poller.modbus.leases import Leases
from envbridge.poller.modbus.line import Line
from envbridge.poller.modbus.poll import Poll
from envbridge.poller.modbus.presence import PresenceReporter
from envbridge.store.state import dtu_packets
from envbridge.store.state.presence import SEEN_EVERY
from envbridge.tasks import attempt, background, repeat
from envbridge.text import printable
from envproto.modbus.endpoint import Endpoint


def running(context: Context) -> AbstractAsyncContextManager[None]:
    return _Instruments(context).running()


class _Instruments:
    """Each line and each station's polling is a component, so a changed device leaves its line connected."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._lines: dict[str, Line] = {}
        self._polls: dict[str, list[Poll]] = {}
        self._first_station: dict[str, str] = {}
        """By line."""
        self._own_dtus: dict[str | None, Line] = {}
        """By station, for those that have a listener of their own."""
        self._presence = PresenceReporter(context, self._polls)
        self._runner = Runner(context.commands, Executor(context, self._polls))
        self._packets = dtu_packets.DtuPackets(context.store.backend, context.clock)
        self._dtus = Dtus((), partial(_refuse, context), self._count)
        self._leases = Leases(context) if context.config.store.url else None

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        context, writer = self._context, self._presence.writer
        async with AsyncExitStack() as stack:
            stack.push_async_callback(attempt, self._packets.flush)
            await stack.enter_async_context(background(repeat(self._packets.flush, dtu_packets.SAVE_EVERY)))
            if self._leases:
                stack.push_async_callback(attempt, self._leases.release)
                await stack.enter_async_context(background(self._leases.run()))
            stack.push_async_callback(attempt, self._presence.leave)
            await stack.enter_async_context(background(repeat(writer.save, SEEN_EVERY, writer.urgent)))
            await stack.enter_async_context(context.supervise(self._line_components))
            await stack.enter_async_context(listeners.running(context, ["modbus"], self._serving))
            await stack.enter_async_context(context.supervise(self._station_components))
            await stack.enter_async_context(self._runner.running())
            yield

    def _line_components(self, config: Config) -> Iterator[Component]:
        wiring = [(device.station, endpoint) for device in config.devices for endpoint, _ in device.routes]
        for name, endpoint in {endpoint.line: endpoint for _, endpoint in wiring}.items():
            yield Component(f"line {name}", endpoint, partial(self._line, endpoint))
        own = [each.station for each in config.listeners if each.protocol == "modbus" and each.station]
        yield Component("wiring of instruments", (wiring, own), partial(self._wired, wiring, own))

    def _station_components(self, config: Config) -> Iterator[Component]:
        stations: dict[str, list[Device]] = defaultdict(list)
        for device in config.devices:
            stations[device.station].append(device)
        for station, devices in stations.items():
            yield Component(f"polling of {station}", devices, partial(self._polling, station, devices))

    @asynccontextmanager
    async def _line(self, endpoint: Endpoint) -> AsyncIterator[None]:
        self._lines[endpoint.line] = Line(endpoint)
        yield
        self._lines.pop(endpoint.line).remove()

    @asynccontextmanager
    async def _wired(self, wiring: list[tuple[str, Endpoint]], with_own_listener: list[str]) -> AsyncIterator[None]:
        """Tells the parts that all stations share which lines and stations there are."""
        devices, stations = self._context.config.devices, defaultdict[str, list[Line]](list)
        for station, endpoint in wiring:
            stations[station].append(self._lines[endpoint.line])
        self._first_station |= {endpoint.line: station for station, endpoint in reversed(wiring)}
        self._own_dtus = {station: self._lines[dtu_of(station, devices).line] for station in with_own_listener}
        self._dtus.set_lines(self._lines.values())
        self._presence.set_stations(stations)
        if self._leases:
            self._leases.set_lines(stations)
        yield

    @asynccontextmanager
    async def _polling(self, station: str, devices: list[Device]) -> AsyncIterator[None]:
        polls = self._polls[station] = [Poll(self._context, each, self._lines, len(devices) > 1) for each in devices]
        async with background(*(loop for poll in polls for loop in _loops(poll, self._presence, self._runner))):
            yield
        for poll in self._polls.pop(station):
            poll.leave_lines()

    @asynccontextmanager
    async def _serving(self, _: Listener) -> AsyncIterator[listeners.Accepting]:
        connections: set[DtuConnection] = set()

        def accepting(listener: Listener) -> AbstractAsyncContextManager[None]:
            def connect(peer: str) -> DtuConnection:
                own_line = self._own_dtus.get(listener.station)
                return DtuConnection(peer, self._dtus, connections, listener.idle_timeout, own_line)

            for connection in connections:
                connection.idle_timeout = listener.idle_timeout
            return self._context.listen(listener, connect, connections)

        yield accepting
        for connection in tuple(connections):
            connection.close()

    def _count(self, line: Line, peer: str, kind: str, number: int, packet: bytes) -> None:
        station = self._first_station[line.endpoint.line]
        self._packets.note("modbus", peer, station, kind, number, partial(_show, packet))


def _loops(poll: Poll, presence: PresenceReporter, runner: Runner) -> list[Coroutine[Any, Any, None]]:
    tasks = device_tasks.DeviceTasks(poll)

    def changed() -> None:
        presence.touch(poll.device.station)
        runner.reachable(poll.device.station)
        tasks.polled()

    poll.changed = changed
    loops = [poll.run()]
    if tasks.tasks:
        loops.append(repeat(tasks.step, device_tasks.EVERY, tasks.wake))
    if poll.instrument.commands:
        loops.append(repeat(pulses.Pulses(poll).check, pulses.CHECK_EVERY))
    return loops


def _refuse(context: Context, peer: str, reason: str, detail: str, data: bytes) -> None:
    context.store.rejects.note("modbus", peer, None, reason, detail, partial(_show, data))


def _show(data: bytes) -> str:
    return printable(data.decode("ascii", "backslashreplace"))
