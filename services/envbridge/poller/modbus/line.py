"""A line: one serial port or connection, with one request on it at a time."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Literal, TypeAlias

from envbridge.net.dial import connect, describe_error
from envbridge.net.serial_port import open_port
from envbridge.poller.modbus.connection import ModbusConnection
from envproto.modbus import Endpoint
from envproto.modbus.frames import Request, Response, Transaction
from envproto.modbus.plan import Read

REDIAL_AFTER = 3
"""Timeouts in a row after which the connection is closed and opened again."""
ECHO_WAIT = 0.5
"""Seconds to wait for the real answer, the first time that a connection returns the request's own bytes."""

_NO_UNIT = frozenset((0, 255))
"""The unit ids in the answers of Modbus TCP devices that ignore the unit."""
_ALL_UNITS = frozenset(range(256))
_WHOLE_LINE = -1

Direction: TypeAlias = Literal["in", "out"]
Watcher: TypeAlias = Callable[[Direction, bytes], None]
"""Sees each frame. It is called just before a request goes out, and may raise to stop it."""


class Unreachable(Exception):
    """The request did not go out. The message says why."""


class Unanswered(Exception):
    """The request went out, and no answer came."""


@contextmanager
def before_write() -> Iterator[None]:
    """Around a read that leads up to a write. If it gets no answer, the write is known not to have run."""
    try:
        yield
    except Unanswered as fault:
        raise Unreachable(f"{fault}, so nothing was written") from None


class Line:
    """A port or connection, shared by the instruments on it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.connection: ModbusConnection | None = None
        self.leased = True
        """False while another process has the line."""
        self._removed = False
        self.retrying = asyncio.Lock()
        """Held by a silent unit's retry, so that all such retries take only a small share of the line's time."""
        self.users: list[asyncio.Event] = []
        """One for each instrument on it, set when the line has just become usable."""
        self._busy = asyncio.Lock()
        self._transaction_id = 0
        self._timeouts = 0
        self._quiet_since = 0.0
        self._echoes: bool | None = None
        """Whether requests come back, as from some RS-485 adapters. None until an exchange has shown it."""
        self.units: set[int] = set()
        """The units that are polled on it."""
        self._may_answer_late: set[int] = set()
        """Where answers have no request id: the units that may yet answer an earlier request."""
        self._paused_until: dict[int, float] = {}
        """Until when a unit is not asked, while its late answers arrive and are dropped."""

    @property
    def here(self) -> bool:
        """Whether this process may use it."""
        if self._removed:
            return False
        return bool(self.connection and not self.connection.lost) if self.endpoint.dials_in else self.leased

    def attach(self, connection: ModbusConnection) -> None:
        """Takes a DTU's new connection in place of its old one."""
        self.close()
        self.connection = connection
        if self._removed:
            self.close()  # The DTU dials again, and finds the line that took this one's place.
        self._wake()

    def lease(self, held: bool) -> None:
        gained, self.leased = held and not self.leased, held
        if gained:
            self._wake()
        elif not held and not self.endpoint.dials_in:
            self.close()

    def remove(self) -> None:
        """Closes it for good, even to a command that is still in progress."""
        self._removed = True
        self.close()

    def _wake(self) -> None:
        for event in self.users:
            event.set()

    def close(self) -> None:
        if self.connection:
            self.connection.close()
        self.connection, self._timeouts = None, 0

    async def ask(self, unit: int, request: Request, timeout: float, delay: float, watch: Watcher) -> Response:
        """Raises Unreachable or Unanswered. A write is sent once at most.

        RTU and ASCII have no request id, so the first answer after a timeout may be a late one. It is dropped,
        and the unit is asked again after a pause. Other units use the line meanwhile.
        """
        loop, source = asyncio.get_running_loop(), self._answer_source(unit)
        exchange = partial(self._exchange, unit, timeout=timeout, delay=delay, watch=watch)
        while True:
            while (rest := self._paused_until.get(source, 0) - loop.time()) > 0:
                await asyncio.sleep(rest)
            async with self._busy:
                if self._paused_until.get(source, 0) > loop.time():
                    continue
                if source not in self._may_answer_late:
                    answer = await exchange(request)
                    if answer.may_be_echo and self._echoes is None:
                        await self._rule_out_echo(unit, request, timeout, delay)
                    return answer
                if isinstance(request, Read):
                    await exchange(request)
                else:
                    with before_write():
                        await exchange(Read(request.table, request.address, 1))
                self._may_answer_late.discard(source)
                self._paused_until[source] = loop.time() + timeout

    def _answer_source(self, unit: int) -> int:
        """What late answers are tracked by: the unit, or in Modbus TCP the whole line, as a header may be wrong."""
        return _WHOLE_LINE if self.endpoint.framing == "tcp" else unit

    async def _rule_out_echo(self, unit: int, request: Request, timeout: float, delay: float) -> None:
        """The echo of a single write, and of a few reads, is a valid answer. Another read shows if there is echo."""
        count = 2 if isinstance(request, Read) and request.count == 1 else 1
        try:
            await self._exchange(unit, Read(request.table, request.address, count), timeout, delay, lambda *_: None)
        except Unreachable as fault:  # the request itself did go out
            raise Unanswered(str(fault)) from None
        if self._echoes:
            raise Unanswered(f"no answer from unit {unit} on {self.endpoint.line}, only the echo of the request")

    async def _exchange(self, unit: int, request: Request, timeout: float, delay: float, watch: Watcher) -> Response:
        loop, endpoint = asyncio.get_running_loop(), self.endpoint
        gap = max(delay, max(38.5 / endpoint.baud, 0.002) if endpoint.path else 0)  # 3.5 characters
        if (pause := self._quiet_since + gap - loop.time()) > 0:
            await asyncio.sleep(pause)
        connection = await self._open(timeout)
        self._transaction_id = self._transaction_id % 65535 + 1
        transaction = self._new_transaction(unit, request, endpoint.check_transaction, endpoint.check_unit)
        watch("out", transaction.frame)
        connection.buffer.clear()
        answer, connection.asking = None, True
        try:
            assert connection.transport
            connection.transport.write(transaction.frame)
            answer = await self._await_answer(connection, transaction, timeout + self._sending_time(request))
        finally:
            self._quiet_since, connection.asking = loop.time(), False
            if answer is None and not endpoint.has_request_ids:
                self._may_answer_late.add(self._answer_source(unit))
                self._paused_until[self._answer_source(unit)] = loop.time() + timeout
        self._note_echo(connection, transaction, answer)
        if answer is None:
            reason = self._timeout_reason(connection, transaction, unit, request, timeout)
            if not isinstance(request, Read) and connection.discard_unsent():
                connection.close()  # or the write would run whenever the network came back
            raise Unanswered(reason)
        self._timeouts = 0
        watch("in", answer.frame)
        return answer

    def _new_transaction(self, unit: int, request: Request, check_transaction: bool, check_unit: bool) -> Transaction:
        """A gateway may put one unit's late answer under the next transaction, so another real unit is not taken."""
        other_units = _ALL_UNITS
        if check_unit:
            other_units = (_ALL_UNITS if unit in _NO_UNIT else _NO_UNIT) - self.units
        return Transaction(
            self.endpoint.framing, unit, request, self._transaction_id, other_units, not check_transaction
        )

    def _note_echo(self, connection: ModbusConnection, transaction: Transaction, answer: Response | None) -> None:
        """After one echo a connection counts as echoing for good, since a later echo may be damaged."""
        connection.echoed |= answer.after_echo if answer else transaction.frame in connection.buffer
        if connection.echoed or (answer and not answer.may_be_echo):
            self._echoes = connection.echoed
        connection.unanswered |= answer is None  # while `skipped` runs, it covers the request before this one too
        rest = bytes(connection.buffer)
        if connection.echoed:
            rest = rest.replace(transaction.frame, b"", 1)
        for part in rest.split(answer.frame) if answer else [rest]:
            if part:
                connection.skipped(part)
        connection.unanswered = answer is None

    def _sending_time(self, request: Request) -> float:
        """Roughly the seconds that request and answer spend on a serial line. They are added to the timeout."""
        words = request.count if isinstance(request, Read) else len(request.words)
        characters = (2 * min(words, 125) + 16) * (2 if self.endpoint.framing == "ascii" else 1)
        return 11 * characters / self.endpoint.baud if self.endpoint.path else 0

    async def _await_answer(
        self, connection: ModbusConnection, transaction: Transaction, timeout: float
    ) -> Response | None:
        held = False
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout) as deadline:
                while not connection.lost:
                    connection.data_ready.clear()
                    await connection.data_ready.wait()
                    answer = transaction.find(connection.buffer)
                    if answer is None or (answer.may_be_echo and self._echoes is not False):
                        continue
                    if not answer.may_be_echo or connection.waited_for_echo:
                        return answer
                    if not held:
                        held = True
                        deadline.reschedule(asyncio.get_running_loop().time() + min(ECHO_WAIT, timeout))
        answer = transaction.find(connection.buffer)  # it may have come while the process was held up
        if answer and answer.may_be_echo:
            if self._echoes:
                return None
            connection.waited_for_echo = self._echoes is False
        return answer

    def _timeout_reason(
        self, connection: ModbusConnection, transaction: Transaction, unit: int, request: Request, timeout: float
    ) -> str:
        if connection.lost:
            return f"{self.endpoint.line} was {'unplugged' if self.endpoint.path else 'disconnected'}"
        self._timeouts += 1
        if self._timeouts >= REDIAL_AFTER and not self.endpoint.dials_in:
            self.close()
        reason = f"no answer from unit {unit} on {self.endpoint.line} within {timeout:g} s"
        other = connection.buffer.replace(transaction.frame, b"", 1)
        if not other:
            return f"{reason}, only the echo of the request" if connection.buffer else reason
        return f"{reason}, only other bytes ({other[:24].hex(' ')}); {self._remedy(unit, request, other)}"

    def _remedy(self, unit: int, request: Request, data: bytearray) -> str:
        if self.endpoint.framing == "tcp":
            relaxed = {
                "transaction": (False, self.endpoint.check_unit),
                "unit": (self.endpoint.check_transaction, False),
            }
            for field, checks in relaxed.items():
                if self._new_transaction(unit, request, *checks).find(data):
                    return f"if the device always answers with another {field} id, add check_{field}=false to its URL"
        return "check the framing, baud rate and wiring"

    async def _open(self, timeout: float) -> ModbusConnection:
        endpoint = self.endpoint
        if self._removed:
            raise Unreachable(f"{endpoint.line} was changed or removed")
        if not self.here:
            raise Unreachable(f"{endpoint.line} is {'not connected' if endpoint.dials_in else 'polled elsewhere'}")
        if self.connection and not self.connection.lost:
            return self.connection
        self.close()
        connection = ModbusConnection(endpoint.line)
        try:
            if endpoint.path:
                connection.transport = open_port(endpoint, connection)
            else:
                async with asyncio.timeout(timeout):
                    await connect(connection, endpoint.host, endpoint.port)
        except OSError as error:
            connection.close()
            raise Unreachable(
                f"cannot {'open' if endpoint.path else 'connect to'} {endpoint.line}: {describe_error(error)}"
            ) from None
        self.connection = connection
        if self._removed:  # while it was dialling
            self.close()
            return await self._open(timeout)
        return connection
