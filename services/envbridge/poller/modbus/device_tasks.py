"""What is done for an instrument besides polling: its state parameters, its clock, and gaps in its data."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

import msgspec

from envbridge.commands.service import Request
from envbridge.poller.modbus.actions import HOUR, Dialogue
from envbridge.poller.modbus.line import Unanswered, Unreachable
from envbridge.poller.modbus.poll import Poll
from envbridge.poller.modbus.reader import InstrumentError
from envbridge.store import entry
from envbridge.store.state.tables import key
from envproto.modbus.commands import ForDevice, offers

log = logging.getLogger(__name__)

EVERY = 60.0
CLOCK_EVERY = 3600.0
RETRY_AFTER = 600.0
MIN_GAP = 900
"""An hour that lacks more seconds than this falls short of 75% valid data."""
SETTLE = 300
"""Seconds after an hour's end by which the instrument has its mean."""
MAX_FETCH = 7 * 86400
"""Seconds of a gap that are fetched in one go. Then the progress is saved, and commands get their turn."""
MAX_GAPS = 1000


class _State(msgspec.Struct):
    """Times are Unix seconds."""

    last_read: float | None = None
    gaps: list[tuple[float, float]] = []
    clock_off: bool = False


class DeviceTasks:
    """Runs the periodic tasks that one instrument supports."""

    def __init__(self, poll: Poll) -> None:
        self._poll = poll
        self._context = poll.context
        self._table = poll.context.store.table("instruments", _State)
        self._key = key(poll.device.station, poll.device.label)
        tasks = {"get_history": self._fill_gaps, "get_time": self._check_clock, "get_status": self._read_status}
        self.tasks = [task for command, task in tasks.items() if offers(poll.instrument, command)]
        self._due: dict[Callable[[], Awaitable[float]], float] = {}
        self.wake = asyncio.Event()
        self._was_healthy = False
        self._longest_pause = max(MIN_GAP, 2 * poll.device.interval)
        self._last_poll = 0.0
        self._polled_since: float | None = None
        """When the last gap ended. Polls go on during a slow task, so that time is not a gap."""

    def polled(self) -> None:
        """Called after each poll. Starts the tasks as soon as the instrument is back."""
        healthy = self._poll.answers and not self._poll.problem
        if healthy and not self._was_healthy:
            self.wake.set()
        self._was_healthy = healthy
        if healthy and (seen := self._poll.last_seen):
            if seen - self._last_poll > self._longest_pause:
                self._polled_since = seen
            self._last_poll = seen

    async def step(self) -> None:
        """Runs the tasks that are due. Each returns the seconds until its next run."""
        loop = asyncio.get_running_loop()
        if not self._poll.answers or self._context.store.writer.backpressure:
            return
        if not self._context.store.wall.known:  # drift and gaps would be measured against a false clock
            return
        if self._fill_gaps in self.tasks and not self._poll.problem:
            await self._note_gap()
        for task in self.tasks:
            if self._due.get(task, 0) <= loop.time():
                try:
                    self._due[task] = await task() + loop.time()
                except (Unreachable, Unanswered, InstrumentError) as fault:
                    log.warning("%s of %s: %s", self._poll.device.label, self._poll.device.station, fault)
                    self._due[task] = loop.time() + RETRY_AFTER

    async def _read_status(self) -> float:
        await Dialogue(self._poll).run("get_status", ForDevice())
        return 0

    async def _check_clock(self) -> float:
        poll, device = self._poll, self._poll.device
        time = await Dialogue(poll).clock()
        poll.drift = None if time is None else round(time.timestamp() - self._context.clock())
        poll.changed()
        off = poll.drift is None or abs(poll.drift) > device.max_drift
        state = await self._load()
        if off != state.clock_off:
            fields = {"clock": time.isoformat(), "drift": str(poll.drift)} if time else None
            alarm = poll.recorder.record("alarm", {}, flags={"clock_off": off}, fields=fields)
            await self._context.store.writer.add([entry(alarm)])
            state.clock_off = off
            await self._table.put({self._key: state})
        if off and device.set_clock:
            request = Request(command="set_time", params={"device": device.label})
            await self._context.commands.submit(device.station, request, "clock check")
            return RETRY_AFTER
        return CLOCK_EVERY

    async def _note_gap(self) -> None:
        """`last_read` is stored, so that time when the bridge itself was down is a gap too."""
        state, now = await self._load(), self._poll.last_seen or 0
        back = self._polled_since or now
        if state.last_read and back - state.last_read > self._longest_pause:
            device = self._poll.device
            oldest = back - device.history_days * 86400
            if state.last_read < oldest:
                log.warning(
                    "%s of %s: a gap is filled only for history_days, the last %d",
                    device.label,
                    device.station,
                    device.history_days,
                )
            if len(state.gaps) >= MAX_GAPS:
                log.warning("%s of %s has %d gaps; the oldest is given up", device.label, device.station, MAX_GAPS)
            state.gaps = [*state.gaps, (max(state.last_read, oldest), back)][-MAX_GAPS:]
        state.last_read = now
        await self._table.put({self._key: state})

    async def _fill_gaps(self) -> float:
        state = await self._load()
        station = self._context.registry.stations.get(self._poll.device.station)
        if state.gaps and station and station.backfill is False:
            state.gaps = []
            await self._table.put({self._key: state})
        for _ in range(len(state.gaps)):
            # Move it to the back first, so that a gap which keeps failing delays no others.
            state.gaps.append(state.gaps.pop(0))
            start, end = state.gaps[-1]
            # An hour lacks too much data if its end lies between these two.
            first, last = start + MIN_GAP, self._poll.recorder.whole_hour(end + HOUR - MIN_GAP)
            settled = min(last, self._context.clock() - SETTLE)
            ready = min(settled, first + MAX_FETCH)
            try:
                async with self._poll.dialogue_lock:
                    await Dialogue(self._poll).hours(first, ready)
                state.gaps[-1:] = [(max(start, ready - MIN_GAP), end)] if ready < last else []
            except (Unanswered, InstrumentError):
                await self._table.put({self._key: state})
                raise
            await self._table.put({self._key: state})
            if ready < settled:
                self.wake.set()
        return 0

    async def _load(self) -> _State:
        return await self._table.get(self._key) or _State()
