"""Gives each station's queued commands, one at a time, to the service that can reach it."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Literal, Protocol

import msgspec
from msgspec.structs import replace
from prometheus_client import Counter

from envbridge.commands.service import CommandService, expired, interrupted
from envbridge.store import StoreError
from envbridge.store.state.commands import COMMANDS, Command, Exchanged, Status, rolled_back
from envbridge.tasks import attempt, background, repeat

log = logging.getLogger(__name__)

MAX_FRAMES = 50
MAX_FRAME_TEXT = 2000
MAX_RECORDS = 50_000
DRAIN = 3.0
"""Seconds that a stop waits for running commands."""
MAX_ENDED = 10_000
RETRY = 1.0
"""Seconds before another try at the store, or at a command that was queued again."""

_ENDED = Counter("envbridge_commands", "Commands that this process carried out", ["status"])


class StationDisconnected(Exception):
    """The connection was lost in the middle of a command. The message says how."""


class Execution:
    """One try at a command, already stored as `sent`. The executor adds its frames, records and outcome."""

    def __init__(self, service: CommandService, command: Command) -> None:
        self._service = service
        self.command = command

    @property
    def is_expired(self) -> bool:
        """Check this just before bytes go out: a command never runs after its expiry."""
        return self._service.clock() >= self.command.expires

    def add_frame(self, direction: Literal["in", "out"], text: str) -> None:
        """The text must be masked already. A long exchange keeps its first frames and its last one."""
        del self.command.frames[MAX_FRAMES - 1 :]
        self.command.frames.append(Exchanged(self._service.clock(), direction, text[:MAX_FRAME_TEXT]))

    def add_records(self, record_ids: list[str]) -> None:
        self.command.records += record_ids[: MAX_RECORDS - len(self.command.records)]

    async def mark_accepted(self) -> None:
        if self.command.status == "sent":
            self.command = replace(self.command, status="accepted", updated=self._service.clock())
            await attempt(self.save)

    def end(
        self,
        status: Status,
        result: dict[str, Any] | None = None,
        error: str | None = None,
        no_data: bool = False,
    ) -> None:
        now = self._service.clock()
        self.command = replace(self.command, status=status, result=result, error=error, no_data=no_data, updated=now)

    def end_unanswered(self, error: str) -> None:
        """Ends a command that went out and got no result."""
        self.end("timeout" if self.command.repeatable else "unknown", self.command.result, error)

    def requeue(self) -> None:
        """Call this only if no byte of the command has been sent."""
        self.command = replace(self.command, status="queued", node=None)

    def expire(self) -> None:
        self.command = expired(self.command, self._service.clock())

    async def save(self) -> None:
        node = self._service.node
        await self._service.store.commands.change(
            self.command.id, lambda stored: self.command if stored.node == node else None
        )


class Executor(Protocol):
    """Sends commands to stations. The gateway and the poller each have one."""

    def reaches(self, station: str) -> bool:
        """Whether a command could go out to the station now."""

    async def execute(self, execution: Execution) -> None:
        """Sends the command and ends the execution, or raises `StationDisconnected`."""


class Runner:
    """Claims queued commands in the store, hands them to the executor, and stores their outcomes."""

    def __init__(self, service: CommandService, executor: Executor) -> None:
        self._service = service
        self._executor = executor
        self._waiting: set[str] = set()
        """Stations that may have a queued command."""
        self._open: dict[str, dict[str, float]] = {}
        """By station and id, when each command that has not ended expires."""
        self._tasks: dict[str, asyncio.Task[bool]] = {}
        self._ended: dict[str, None] = {}
        """Ids of commands that ended lately. If the store loses its last writes, they must not run again."""
        self._stopping = False

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Runner"]:
        try:
            with self._service.store.signals.listening(COMMANDS, self._changed):
                async with background(repeat(self._poll, 2)):
                    yield self
        finally:
            self._stopping = True
            if tasks := list(self._tasks.values()):
                await asyncio.wait(tasks, timeout=DRAIN)
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks, timeout=DRAIN)

    def reachable(self, station: str) -> None:
        """Starts on the station's queue, if it has one. Cheap enough to call at every connection."""
        idle = station not in self._tasks and not self._stopping
        if idle and station in self._waiting and self._executor.reaches(station):
            self._tasks[station] = asyncio.create_task(attempt(lambda: self._run_queue(station)))

    def has_work(self, station: str, besides: str | None = None) -> bool:
        """Whether a command waits for the station or is running, other than the one with that id."""
        commands = self._open.get(station, {})
        return any(each != besides and expires > self._service.clock() for each, expires in commands.items())

    def _note(self, command: Command) -> None:
        if command.ended:
            self._forget(command.station, command.id)
        else:
            self._open.setdefault(command.station, {})[command.id] = command.expires

    def _forget(self, station: str, command: str) -> None:
        self._open.get(station, {}).pop(command, None)
        if not self._open.get(station):
            self._open.pop(station, None)

    def _changed(self, message: bytes) -> None:
        command = msgspec.json.decode(message, type=Command)
        self._note(command)
        if command.status == "queued":
            self._waiting.add(command.station)
            self.reachable(command.station)
        elif command.ended:
            self._ended[command.id] = None
            if len(self._ended) > MAX_ENDED:
                del self._ended[next(iter(self._ended))]

    async def _poll(self) -> None:
        before = set(self._waiting)
        known = {(station, each) for station, ids in self._open.items() for each in ids}
        commands = await self._service.store.commands.open()
        for gone in known - {(command.station, command.id) for command in commands}:
            self._forget(*gone)
        queued = {command.station for command in commands}
        self._waiting = queued | (self._waiting - before)
        for station in queued:
            self.reachable(station)
        for command in commands:
            if command.id not in self._ended:
                self._note(command)
            # Stored as ours, but not running here: the claim was written late, or a failover lost the outcome.
            if command.node == self._service.node and command.id not in self._service.in_progress:
                outcome = interrupted(command, self._service.clock(), "the store lost track of it")
                await self._service.store.commands.swap(command, outcome)

    async def _run_queue(self, station: str) -> None:
        commands = self._service.store.commands
        try:
            while not self._stopping and self._executor.reaches(station):
                self._waiting.discard(station)
                queue = await commands.open(station)
                if queue and queue[0].status == "queued":
                    self._service.in_progress.add(queue[0].id)
                    try:
                        await self._run(queue[0])
                    finally:
                        self._service.in_progress.discard(queue[0].id)
                elif station not in self._waiting:
                    return
            self._waiting.add(station)
        finally:
            del self._tasks[station]

    async def _run(self, queued: Command) -> None:
        commands, now = self._service.store.commands, self._service.clock()
        if queued.id in self._ended and not queued.reads_only:
            await commands.swap(queued, rolled_back(queued, now))
            return
        if queued.expires <= now:
            await commands.swap(queued, expired(queued, now))
            return
        execution = Execution(self._service, replace(queued, status="sent", node=self._service.node, updated=now))
        try:
            if not await commands.swap(queued, execution.command):
                return  # it was cancelled, or another process took it
            await self._execute(execution)
        except StoreError as error:
            log.warning("%s for %s must wait: %s", queued.command, queued.station, error)
            # The claim may have been stored despite the error. Nothing was sent, so undo it.
            execution.command = queued
        except asyncio.CancelledError:
            execution.command = interrupted(execution.command, self._service.clock(), "the bridge stopped")
            await attempt(execution.save)
            raise
        while not await attempt(execution.save):
            await asyncio.sleep(RETRY)
        if execution.command.ended:
            _ENDED.labels(execution.command.status).inc()
            log.info("%s for %s, from %s: %s", queued.command, queued.station, queued.sender, execution.command.status)
        elif self._executor.reaches(queued.station):
            await asyncio.sleep(RETRY)  # it was queued again, and an immediate retry would fail the same way

    async def _execute(self, execution: Execution) -> None:
        try:
            await self._executor.execute(execution)
        except StationDisconnected as error:
            execution.command = interrupted(execution.command, self._service.clock(), str(error))
        except Exception:
            log.exception("%s for %s broke off", execution.command.command, execution.command.station)
            execution.end_unanswered("an internal error broke it off; see the log")
