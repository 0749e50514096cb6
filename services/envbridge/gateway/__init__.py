"""The gateway: takes stations' connections, stores their records, acknowledges, and carries out commands."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from envbridge.app import listeners
from envbridge.app.context import Context
from envbridge.app.supervisor import Component
from envbridge.commands.runner import Runner
from envbridge.config import Config
from envbridge.config.listeners import Listener
from envbridge.gateway.auto_commands import AutoCommands
from envbridge.gateway.commands import Executor
from envbridge.gateway.listener import ListenerState
from envbridge.gateway.reassembly import Reassembler
from envbridge.gateway.stations import KnownStations, StationState
from envbridge.gateway.transports import carrier_for
from envbridge.gateway.transports.base import Carrier
from envbridge.gateway.turns import SharedExecutor
from envbridge.store.state import dtu_packets
from envbridge.tasks import attempt, background, repeat
from envproto.protocols import PROTOCOLS

DRAIN_TIMEOUT = 5.0


@asynccontextmanager
async def running(context: Context) -> AsyncIterator[None]:
    stations, reassembler = KnownStations(context), Reassembler(context)
    auto_commands = AutoCommands(context, stations)
    executor = SharedExecutor(Executor(context, stations))
    runner = Runner(context.commands, executor)
    stations.on_arrival += [lambda state: runner.reachable(state.station), auto_commands.arrived]
    stations.has_commands = partial(_has_commands, runner, auto_commands)
    dtu = dtu_packets.DtuPackets(context.store.backend, context.clock)

    @asynccontextmanager
    async def serving(config: Listener) -> AsyncIterator[listeners.Accepting]:
        listener = ListenerState(context, config, stations, reassembler, auto_commands, dtu)
        carrier = carrier_for(listener)
        async with carrier.running():
            try:
                yield partial(_accepting, listener, carrier)
            finally:
                reason = "its listener was changed or removed" if context.serving else "the bridge stopped"
                await _drain(listener, reason)

    async with AsyncExitStack() as stack:
        await stack.enter_async_context(stations.running())
        await stack.enter_async_context(reassembler.running())
        jobs = repeat(dtu.flush, dtu_packets.SAVE_EVERY), auto_commands.run(), repeat(auto_commands.prune, 60)
        stack.push_async_callback(attempt, dtu.flush)
        await stack.enter_async_context(background(*jobs))
        await stack.enter_async_context(context.supervise(partial(_mirrors, context, stations, executor)))
        # Commands in progress end before their sessions close.
        await stack.enter_async_context(listeners.running(context, PROTOCOLS, serving))
        await stack.enter_async_context(runner.running())
        yield


def _has_commands(runner: Runner, auto_commands: AutoCommands, state: StationState) -> bool:
    answered = state.conversation.command_id if state.conversation and state.conversation.is_over else None
    return runner.has_work(state.station, besides=answered) or auto_commands.has_plans(state.station)


def _mirrors(context: Context, stations: KnownStations, executor: SharedExecutor, config: Config) -> list[Component]:
    """Their modules are imported only where a mirror is configured."""
    sections = [each for each in config.outputs if each.is_mirror]

    @asynccontextmanager
    async def feeding() -> AsyncIterator[None]:
        if sections:
            from envbridge.gateway.mirror_frames import MirrorFeed

            stations.mirrors = MirrorFeed(context, sections)
        else:
            stations.mirrors = None
        yield  # It feeds on until its successor starts, so that a reload misses no frame.

    components = [Component("mirrored stations", [(each.name, each.stations) for each in sections], feeding)]
    if sections:
        from envbridge.gateway.mirror_requests import MirrorRequests

        components.append(Component("mirror requests", (), MirrorRequests(context, stations, executor).running))
    return components


@asynccontextmanager
async def _accepting(listener: ListenerState, carrier: Carrier, config: Listener) -> AsyncIterator[None]:
    listener.reconfigure(config)
    async with (
        background(repeat(partial(_close_idle, listener), min(30, config.idle_timeout / 4))),
        carrier.accepting(),
    ):
        yield


async def _close_idle(listener: ListenerState) -> None:
    oldest = time.monotonic() - listener.config.idle_timeout
    for session in [each for each in listener.sessions if each.last_frame_at < oldest]:
        session.abort(f"it sent no frame for {listener.config.idle_timeout:g} s")


async def _drain(listener: ListenerState, reason: str) -> None:
    """Acknowledges what has been received, and closes every session."""
    listener.stopping = True
    for session in list(listener.sessions):
        session.close(reason)
    deadline = time.monotonic() + DRAIN_TIMEOUT
    while listener.sessions and time.monotonic() < deadline:
        await asyncio.sleep(0.01)
    for session in list(listener.sessions):
        session.abort(reason)
    for task in listener.tasks:
        task.cancel()
