"""Reads a few registers, and shows every way in which they could be meant."""

import asyncio
from collections.abc import Iterator, Sequence
from typing import get_args

from envbridge.config.types import Address
from envbridge.net import sockets
from envbridge.poller.modbus.dtu import DtuConnection, Dtus
from envbridge.poller.modbus.line import Direction, Line, Unanswered, Unreachable
from envbridge.tasks import wait
from envbridge.text import printable
from envproto.modbus import Endpoint
from envproto.modbus.frames import explain
from envproto.modbus.plan import Read
from envproto.modbus.points import BIT_TABLES, manual_number
from envproto.modbus.words import NUMBERS, Order, to_bytes, to_number

DIAL_TIMEOUT = 300.0

_ORDERS: tuple[Order, ...] = get_args(Order)


class ProbeFailed(Exception):
    """No registers could be read."""


async def probe(endpoint: Endpoint, unit: int, read: Read, timeout: float, bind: Address | None) -> None:
    line = Line(endpoint)
    try:
        if bind:
            await _await_dtu(line, bind)
        answer = await line.ask(unit, read, timeout, 0, _show)
        while answer.exception in (2, 3, 4) and read.count > 1:  # a small instrument has few registers
            read = Read(read.table, read.address, read.count // 2)
            answer = await line.ask(unit, read, timeout, 0, _show)
    except (Unreachable, Unanswered) as fault:
        raise ProbeFailed(str(fault)) from None
    finally:
        line.close()
    if answer.exception is not None:
        raise ProbeFailed(explain(read, answer.exception))
    for table in _tables(read, answer.words):
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        print("", *("  ".join(map(str.rjust, row, widths)) for row in table), sep="\n")


def _show(direction: Direction, frame: bytes) -> None:
    print("sent    " if direction == "out" else "received", frame.hex(" ").upper())


def _tables(read: Read, words: Sequence[int]) -> Iterator[list[list[str]]]:
    """A wide value is tried from every register, as a start that is one off is a common mistake."""
    places = [[manual_number(read.table, read.address + at), str(read.address + at)] for at in range(len(words))]
    if read.table in BIT_TABLES:
        yield [["register", "address", "bit"], *([*place, str(bit)] for place, bit in zip(places, words, strict=True))]
        return
    raw = [[*place, f"{word:04X}", f"{word:016b}", _text(word)] for place, word in zip(places, words, strict=True)]
    yield [["register", "address", "hex", "bits", "text"], *raw]
    for kind, layout in NUMBERS.items():
        size = layout.size // 2
        rows = [
            [places[at][0], *(_number(to_bytes(words[at : at + size], order), kind) for order in _ORDERS)]
            for at in range(len(words) - size + 1)
        ]
        if rows:
            yield [[kind, *_ORDERS], *rows]


def _number(data: bytes, kind: str) -> str:
    text = repr(to_number(data, kind))
    return "-" if text == "nan" and kind.startswith("bcd") else text


def _text(word: int) -> str:
    return "".join(chr(byte) if 32 <= byte < 127 else "." for byte in word.to_bytes(2))


async def _await_dtu(line: Line, bind: Address) -> None:
    def refuse(peer: str, reason: str, detail: str, data: bytes) -> None:
        print(f"{peer} is not that DTU; it sent: {printable(data[:200].decode('ascii', 'backslashreplace'))}")

    dtus, dialled = Dtus([line], refuse), asyncio.Event()
    station_line = None if line.endpoint.registration else line
    line.users.append(dialled)
    sock, address = sockets.bind(bind, "--listen")
    server = await asyncio.get_running_loop().create_server(
        lambda: DtuConnection("a caller", dtus, set(), 60, station_line), sock=sock
    )
    print(f"waiting on {address} for {line.endpoint.line}", flush=True)
    await wait(dialled, DIAL_TIMEOUT)
    server.close()
