"""`envbridge probe`"""

import sys
from typing import Annotated

import typer

from envbridge.config import ConfigError
from envbridge.config.types import Address
from envbridge.tasks import run_loop
from envproto.modbus import Endpoint
from envproto.modbus.plan import MAX_REGISTERS, Read
from envproto.modbus.points import Table, locate

_TABLES: tuple[Table, ...] = ("holding", "input", "coil", "discrete")


def command(
    url: Annotated[str, typer.Argument(help="As a device's url, such as rtu:///dev/ttyUSB0?baud=9600.")],
    unit: Annotated[int, typer.Option(min=0, max=255, help="The instrument's address on the line.")] = 1,
    register: Annotated[int | None, typer.Option(help="The first, as in a manual. By default 40001.")] = None,
    address: Annotated[int | None, typer.Option(min=0, max=65535, help="The first, as on the wire.")] = None,
    table: Annotated[str | None, typer.Option(help="With --address: holding, input, coil or discrete.")] = None,
    count: Annotated[int, typer.Option(min=1, max=MAX_REGISTERS, help="How many to read.")] = 4,
    timeout: Annotated[float, typer.Option(min=0.01, max=180, help="Seconds to wait for the answer.")] = 2,
    listen: Annotated[str | None, typer.Option(help="For a dtu:// URL: the HOST:PORT that it dials.")] = None,
) -> None:
    """Read a few Modbus registers and show them raw, and in every type and byte order."""
    from envbridge.poller.modbus.probe import ProbeFailed, probe

    try:
        endpoint, read = Endpoint.parse(url), _read(register, address, table, count)
        if endpoint.dials_in != bool(listen):
            raise ValueError("a dtu:// URL and --listen HOST:PORT go together")
        bind = Address.parse(listen) if listen else None
    except ValueError as error:
        raise ConfigError(str(error)) from None
    try:
        run_loop(probe(endpoint, unit, read, timeout, bind))
    except ProbeFailed as failure:
        print(f"envbridge: {failure}", file=sys.stderr)
        raise typer.Exit(1) from None


def _read(register: int | None, address: int | None, table: str | None, count: int) -> Read:
    if address is None and table is None:
        read = Read(*locate(40001 if register is None else register), count)
    elif register is not None:
        raise ValueError("give --register, or --address and --table, but not both")
    elif found := [each for each in _TABLES if each == (table or "holding")]:
        read = Read(found[0], address or 0, count)
    else:
        raise ValueError(f"--table is one of {', '.join(_TABLES)}")
    if read.address + count > 65536:
        raise ValueError("the last address is 65535; lower --count")
    return read
