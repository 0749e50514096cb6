"""Carries out a command on a station's connection, by the standards' rules for timeouts and resends."""

import asyncio
import logging
from functools import partial
from typing import Any

from envbridge.app.context import Context
from envbridge.commands.runner import Execution, StationDisconnected
from envbridge.config import Config, ConfigError
from envbridge.gateway.auto_commands import SENDER
from envbridge.gateway.conversation import Conversation
from envbridge.gateway.stations import KnownStations, Session, StationState
from envbridge.store import StoreError
from envbridge.tasks import attempt
from envproto.commands import CommandError, Exchange, Progress
from envproto.protocols import PROTOCOLS

log = logging.getLogger(__name__)

MAX_RUN_TIME = 2 * 3600.0
"""Seconds that an accepted command may run. Without a limit, regular reports that look like answers never end it."""

_INTERVALS = {
    "set_realtime_interval": ("seconds", "realtime_interval"),
    "set_minute_interval": ("minutes", "minute_interval"),
}
"""Commands whose parameter is also a setting of ours, for periods and completeness."""


class Executor:
    """Sends commands to the stations that are connected to this gateway, and follows each to its end."""

    def __init__(self, context: Context, stations: KnownStations) -> None:
        self._context = context
        self._stations = stations
        self._limits = context.config.gateway
        self._reconfigure(context.config)
        context.on_reload.append(self._reconfigure)

    def _reconfigure(self, config: Config) -> None:
        self._polled = {device.station for device in config.devices}
        """The poller carries out these stations' commands, even if a logger reports under the same id."""

    def reaches(self, station: str) -> bool:
        return self._session(station) is not None

    def _session(self, station: str) -> Session | None:
        """The station's own connection or, if it has none, that of its relay."""
        if station in self._polled:
            return None
        state, known = self._stations.states.get(station), self._context.registry.stations.get(station)
        if known and known.relay and not (state and state.sessions):
            state = self._stations.states.get(known.relay)
            if state and not self._stations.allows(station, state.presence.protocol):
                return None
        return state.sessions[-1] if state and state.ready and state.sessions and state.sessions[-1].open else None

    async def execute(self, execution: Execution) -> None:
        if (session := self._session(execution.command.station)) is None:
            execution.requeue()
            return
        state, wire = self._state(execution.command.station, session.protocol), PROTOCOLS[session.protocol]
        try:
            # The station's dialect may have changed since the command was queued.
            spec = wire.commands(state.peer).get(execution.command.command)
            if spec is None or (execution.command.repeatable and not spec.repeatable):
                raise CommandError(
                    f"the station turned out to speak a dialect with no such {execution.command.command}"
                )
            params = spec.parse(execution.command.params)
            exchange = wire.exchange(state.peer, spec.name, params)
            if not spec.answered:
                self._send_unanswered(exchange, execution)
                return
            state.conversation = conversation = Conversation(wire, exchange, execution)
            if first := await self._ask(state, exchange, conversation, execution):
                await self._follow(state, first, conversation, execution, params)
        except CommandError as error:
            execution.end("failed", error=str(error))
        finally:
            state.conversation = None

    def _state(self, station: str, protocol: str) -> StationState:
        if station not in self._stations.states:  # It is behind a relay, and has never sent a frame.
            self._stations.lookup(protocol, False, station)
        return self._stations.states[station]

    def _send_unanswered(self, exchange: Exchange, execution: Execution) -> None:
        if execution.is_expired:
            execution.expire()
        else:
            self._write(execution.command.station, exchange.request(self._context.clock()), execution)
            execution.end("succeeded", {"confirmed": False})

    async def _ask(
        self, state: StationState, exchange: Exchange, conversation: Conversation, execution: Execution
    ) -> Progress | None:
        """Sends until the station answers. If it does not, ends or requeues the command and returns None."""
        tries = 1 + self._limits.command_retries
        # A command that is unsafe to repeat is sent once, and waits as long as all the tries would have.
        sends = tries if execution.command.repeatable else 1
        # Building a request notes any new password in the `Peer`, so it comes before `_prepare` saves that.
        request = exchange.request(self._context.clock()) if execution.command.secrets else None
        prepared = await attempt(partial(self._prepare, state, execution))
        if execution.is_expired:
            execution.expire()
            return None
        if not (prepared and self.reaches(state.station)):
            execution.requeue()
            return None
        for _ in range(sends):
            request = request or exchange.request(self._context.clock())
            seconds = self._limits.command_timeout * tries / sends
            answer = await self._send(state, request, conversation, execution, seconds)
            while answer and answer.send_next and not execution.is_expired:
                answer = await self._send(state, answer.send_next, conversation, execution, seconds)
            if answer and not answer.send_next:
                return answer
            request = None
            self._require_connection(state, conversation)
            if execution.is_expired:
                break
        execution.end_unanswered("the station did not answer")
        return None

    async def _prepare(self, state: StationState, execution: Execution) -> None:
        # Save the new password first: the station may use it at once, and we may crash.
        if execution.command.secrets and state.presence.first_seen:
            self._stations.presence.mark_changed(state.presence)
            await self._stations.save()
        await self._stations.refresh([state.station])

    async def _send(
        self, state: StationState, request: bytes, conversation: Conversation, execution: Execution, seconds: float
    ) -> Progress | None:
        """Sends once and waits. Bytes still undelivered are discarded when the command expires or the wait ends."""
        session, answer = self._write(state.station, request, execution), None
        expiry = asyncio.get_running_loop().call_later(
            execution.command.expires - self._context.clock(), session.discard_unsent
        )
        try:
            answer = await conversation.next(seconds)
        finally:
            expiry.cancel()
            if answer is None:
                session.discard_unsent()
        return answer

    def _write(self, station: str, request: bytes, execution: Execution) -> Session:
        if (session := self._session(station)) is None:
            raise StationDisconnected("the connection broke")
        session.send(station, request)
        execution.add_frame("out", PROTOCOLS[session.protocol].show(request))
        return session

    async def _follow(
        self, state: StationState, step: Progress, conversation: Conversation, execution: Execution, params: Any
    ) -> None:
        result, loop = step.result, asyncio.get_running_loop()
        deadline = loop.time() + max(MAX_RUN_TIME, self._limits.execution_timeout)
        while step.status == "accepted":
            await execution.mark_accepted()
            following = await conversation.next(self._limits.execution_timeout) if loop.time() < deadline else None
            if following is None:
                self._require_connection(state, conversation)
                execution.command.result = result
                execution.end_unanswered(step.error or "the station accepted the command, but sent no result")
                return
            step, result = following, following.result or result
        settings = dict(step.settings)
        if step.status == "succeeded" and execution.command.command in _INTERVALS:
            parameter, setting = _INTERVALS[execution.command.command]
            settings[setting] = getattr(params, parameter, None)
        # Saving a setting registers the station, so an automatic command must not do it for an unregistered one.
        if execution.command.sender != SENDER or state.station in self._context.registry.stations:
            await self._save_settings(
                state.station, {name: value for name, value in settings.items() if value is not None}
            )
        execution.end(step.status, result, step.error, step.no_data)

    async def _save_settings(self, station: str, settings: dict[str, Any]) -> None:
        """Saves what the station has confirmed, retrying: losing its new password would lock it out."""
        while settings:
            try:
                await self._context.registry.amend(station, settings)
                return
            except ConfigError as error:
                log.error("%s confirmed a setting that cannot be kept: %s", station, error)
                return
            except StoreError as error:
                log.warning("%s confirmed a setting that cannot be stored yet: %s", station, error)
                await asyncio.sleep(1)

    def _require_connection(self, state: StationState, conversation: Conversation) -> None:
        if conversation.broken or not self.reaches(state.station):
            raise StationDisconnected("the connection broke")
