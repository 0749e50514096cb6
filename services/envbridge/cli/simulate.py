"""`envbridge simulate`"""

import asyncio
from contextlib import suppress
from typing import Annotated

import typer

from envbridge.app import logs
from envbridge.config import ConfigError
from envbridge.config.convert import convert
from envbridge.config.model import Log
from envbridge.config.stations import AnyProtocolName, Station
from envbridge.config.types import Address
from envbridge.tasks import run_loop
from envproto.protocols import DEFAULT_PROTOCOL, PROTOCOLS
from envproto.station import Dialect

PORTS = {name: wire.port for name, wire in PROTOCOLS.items()} | {"modbus": 5020}

Text = str | None


def command(
    protocol: Annotated[AnyProtocolName, typer.Option()] = DEFAULT_PROTOCOL,
    dialect: Annotated[Dialect, typer.Option(help="Of HJ 212.")] = "2017",
    host: Annotated[str, typer.Option(help="Of the bridge.")] = "127.0.0.1",
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="By default the protocol's own.")] = None,
    stations: Annotated[int, typer.Option(min=1, max=50_000, help="How many to simulate.")] = 1,
    station: Annotated[Text, typer.Option("--id", help="The id of a single station.")] = None,
    interval: Annotated[int, typer.Option(min=1, help="Seconds between realtime reports.")] = 5,
    count: Annotated[int | None, typer.Option(min=1, help="Stop when each has had this many acknowledged.")] = None,
    history: Annotated[float, typer.Option(min=0, max=24 * 31, help="Hours of the past to report first.")] = 0,
    lose: Annotated[int | None, typer.Option(min=2, help="Lose one in this many realtime reports.")] = None,
    password: Annotated[Text, typer.Option(help="By default 123456, or A1B2 in SL 651.")] = None,
    key_seed: Annotated[Text, typer.Option(help="Encrypt with an SM4 dynamic key.")] = None,
    sm4_key: Annotated[Text, typer.Option(help="Encrypt with an HJ 212-2025 static key.")] = None,
    url: Annotated[Text, typer.Option(help="Modbus: a device URL to serve; rtu:///pty makes a port.")] = None,
    profile: Annotated[str, typer.Option(help="Modbus: the instrument's profile.")] = "shanxi-water",
    code: Annotated[list[str] | None, typer.Option(help="Modbus: a code that it measures.")] = None,
    demo: Annotated[bool, typer.Option("--demo", help="Play one station of each sort, with a day's past.")] = False,
) -> None:
    """Simulate stations or an instrument. They answer commands."""
    from envbridge.simulator import demo as network
    from envbridge.simulator.sites import HOUR, SITES
    from envbridge.simulator.station import SimulatedStation

    logs.set_up(Log())
    if protocol == "modbus":
        address = Address(host, PORTS[protocol] if port is None else port)
        with suppress(KeyboardInterrupt):
            run_loop(_instrument(url or f"modbus-tcp://{address}", address, profile, code or []))
        return
    if station and stations > 1:
        raise ConfigError("--id names a single station; leave out --id or --stations")
    site = SITES[dialect if dialect in PROTOCOLS[protocol].samples else protocol]
    password = site.password if password is None else password
    keys = {"protocol": protocol, "password": password, "key_seed": key_seed, "sm4_key": sm4_key}
    ids = [station] if station else map(site.station_id, range(1, stations + 1))
    fleet = [
        SimulatedStation(site, convert({"id": each} | keys, Station), interval, history * HOUR, lose or 0)
        for each in ids
    ]
    fleet = network.stations() if demo else fleet

    async def play() -> None:
        ports = PORTS | ({protocol: port} if port else {})
        await asyncio.gather(*(each.play(Address(host, ports[each.site.protocol]), count) for each in fleet))

    print(f"Playing {', '.join(each.peer.settings.id for each in fleet[:6])}{' …' * (len(fleet) > 6)}", flush=True)
    with suppress(KeyboardInterrupt):
        run_loop(play())
    print(f"{sum(each.reports for each in fleet)} realtime records were acknowledged")


async def _instrument(url: str, dial: Address, profile: str, codes: list[str]) -> None:
    from envbridge.simulator import instrument

    try:
        async with instrument.playing(url, {1: instrument.of_profile(profile, codes)}, dial) as where:
            print(f"Playing unit 1 at {where}", flush=True)
            await asyncio.Event().wait()
    except (ValueError, OSError) as error:
        raise ConfigError(str(error)) from None
