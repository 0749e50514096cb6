"""Carries out commands for Modbus stations."""

import asyncio
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from envbridge.app.context import Context
from envbridge.commands.runner import Execution
from envbridge.poller.modbus.actions import Dialogue
from envbridge.poller.modbus.line import Direction, Unanswered, Unreachable
from envbridge.poller.modbus.poll import Poll
from envbridge.poller.modbus.pulses import Pulses
from envbridge.poller.modbus.reader import InstrumentError
from envproto.commands import CommandError
from envproto.modbus import COMMANDS
from envproto.modbus.commands import ForDevice, choose
from envproto.modbus.mapped_commands import Plan, plan_mapped

HANDOVER_DELAY = 5.0
"""Seconds for which a station's queue is left to another process, which may have the DTU that we lack."""

_ACKNOWLEDGED = 5


class _Expired(Exception):
    """The command expired while it waited for the line."""


class Executor:
    """Runs a command on the instruments that it applies to."""

    def __init__(self, context: Context, stations: Mapping[str, Sequence[Poll]]) -> None:
        self._shared = context.config.store.url is not None
        self._stations = stations
        self._handed_over_until: dict[str, float] = {}

    def reaches(self, station: str) -> bool:
        if self._handed_over_until.get(station, 0) > asyncio.get_running_loop().time():
            return False
        return any(poll.answers for poll in self._stations.get(station, ()))

    async def execute(self, execution: Execution) -> None:
        station, name = execution.command.station, execution.command.command
        if station not in self._stations:  # a reload stopped its polling while the command was being claimed
            execution.requeue()
            return
        polls = {poll.device.label: poll for poll in self._stations[station]}
        try:
            instruments = {label: poll.instrument for label, poll in polls.items()}
            now = self._stations[station][0].recorder.now()
            if plan := plan_mapped(instruments, name, execution.command.params, now):
                if not self._hand_over(execution, [polls[plan.device]]):
                    await _run_mapped(execution, polls[plan.device], plan)
                return
            params = COMMANDS[name].parse(execution.command.params)
            assert isinstance(params, ForDevice)
            chosen = [polls[label] for label in choose(instruments, name, params)]
            if not self._hand_over(execution, chosen):
                await self._run(execution, chosen, params)
        except CommandError as error:  # the configuration has changed since it was queued
            execution.end("failed", error=str(error))

    def _hand_over(self, execution: Execution, polls: Sequence[Poll]) -> bool:
        """Leaves the command to another process if none of these instruments is connected to this one."""
        if not self._shared or any(poll.here for poll in polls):
            return False
        self._handed_over_until[execution.command.station] = asyncio.get_running_loop().time() + HANDOVER_DELAY
        execution.requeue()
        return True

    async def _run(self, execution: Execution, polls: Sequence[Poll], params: ForDevice) -> None:
        """One instrument's fault does not keep the command from the others."""
        results: dict[str, dict[str, Any]] = {}
        faults: dict[str, Exception] = {}
        for poll in polls:
            dialogue = Dialogue(poll, partial(_watch, execution, poll))
            try:
                results[poll.device.label] = await dialogue.run(execution.command.command, params)
            except (Unreachable, Unanswered, InstrumentError, _Expired) as fault:
                faults[poll.device.label] = fault
            finally:
                execution.add_records(dialogue.records)
        result = next(iter(results.values()), None) or None
        if result and len(polls) > 1:
            result = result | {"devices": results}
        if faults:
            _end_with_faults(execution, faults, result)
        else:
            execution.end("succeeded", result, no_data=result is None and not execution.command.records)


async def _run_mapped(execution: Execution, poll: Poll, plan: Plan) -> None:
    """After the first write it goes on past its expiry: the next may be the one that switches a relay off again."""
    watch, written, values = partial(_watch, execution, poll), 0, {}
    pulses = Pulses(poll)
    try:
        async with poll.dialogue_lock:
            earlier = await pulses.switch_off()  # a point that is still on would miss this pulse
            try:
                for point, value, seconds in plan.writes:
                    if (on := plan.pulses(written + 1)) and value:
                        await pulses.save([*earlier, *on])
                    await poll.reader.write([(point, value)], watch)
                    watch, written = partial(_show, execution, poll), written + 1
                    if on != plan.pulses(written - 1) and not value:
                        await pulses.save([*earlier, *on])
                    await asyncio.sleep(seconds)
            finally:
                if not execution.command.frames:  # nothing went out
                    await pulses.save(earlier)
                await pulses.switch_off()
            if plan.result:
                values = (await poll.reader.read({p.name: p for p in plan.result.values()}.values(), watch)).values
    except (Unreachable, Unanswered, InstrumentError, _Expired) as fault:
        if written and written == len(plan.writes):  # as a failure, it would invite a second sample
            execution.end("succeeded", error=f"{plan.device}: it was carried out, but its result was not read: {fault}")
        else:
            where = f"{plan.device}, after {written} of {len(plan.writes)} writes" if written else plan.device
            _end_with_faults(execution, {where: fault}, None)
        return
    result = {key: values[point.name] for key, point in plan.result.items() if values.get(point.name) is not None}
    execution.end("succeeded", result or None, no_data=not (result or plan.writes))


def _end_with_faults(execution: Execution, faults: Mapping[str, Exception], result: dict[str, Any] | None) -> None:
    error = ". ".join(f"{label}: {fault}" for label, fault in faults.items())
    if not execution.command.frames and any(isinstance(fault, _Expired) for fault in faults.values()):
        execution.expire()
    elif not any(map(_outcome_unknown, faults.values())):
        execution.end("failed", result, error)
    elif execution.command.repeatable:
        execution.end("timeout", result, error)
    else:
        execution.end("unknown", result, f"{error}; it may or may not have been written, and is not sent again")


def _watch(execution: Execution, poll: Poll, direction: Direction, frame: bytes) -> None:
    started = execution.command.repeatable and execution.command.frames  # a long read may finish
    if direction == "out" and execution.is_expired and not started:
        raise _Expired("the command expired before it could be sent")
    _show(execution, poll, direction, frame)


def _show(execution: Execution, poll: Poll, direction: Direction, frame: bytes) -> None:
    execution.add_frame(direction, frame.hex(" ").upper())
    poll.trace(direction, frame)


def _outcome_unknown(fault: Exception) -> bool:
    return isinstance(fault, Unanswered) or (isinstance(fault, InstrumentError) and fault.exception == _ACKNOWLEDGED)
