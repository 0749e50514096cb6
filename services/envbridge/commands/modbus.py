"""The commands of stations that are made of Modbus instruments."""

from collections.abc import Mapping
from datetime import datetime
from functools import cache
from typing import Any

from envbridge.config import Config
from envbridge.config.devices import instruments_of
from envbridge.config.types import zone
from envproto.commands import CommandSpec
from envproto.modbus import COMMANDS
from envproto.modbus.commands import offers
from envproto.modbus.mapped_commands import check_request, mapped_specs
from envproto.protocols import PROTOCOLS
from envproto.wire import specs_of


def commands(config: Config, station: str) -> Mapping[str, CommandSpec]:
    """Empty for a station with no device."""
    instruments = instruments_of(station, config.devices).values()
    built_in = {name: spec for name, spec in COMMANDS.items() if any(offers(each, name) for each in instruments)}
    return built_in | mapped_specs(instruments, _titles())


def choices(config: Config, station: str, command: str) -> dict[str, list[str]]:
    """The values that a command's `point` and `device` can have at this station."""
    if command not in ("read_point", "write_point"):
        return {}
    points = [
        (device, name)
        for device, instrument in instruments_of(station, config.devices).items()
        for name, point in instrument.points.items()
        if (point.writable if command == "write_point" else point.group != "control")
    ]
    return {"device": sorted({device for device, _ in points}), "point": sorted({name for _, name in points})}


def check(config: Config, station: str, command: str, given: Mapping[str, Any]) -> None:
    """Raises CommandError if none of the station's devices can carry this out."""
    check_request(instruments_of(station, config.devices), command, given, datetime.now(zone(config.timezone)))


@cache
def _titles() -> dict[str, tuple[str, str]]:
    """A mapped command takes the titles that a protocol has for its name."""
    specs = [*COMMANDS.values(), *specs_of(PROTOCOLS.values())]
    return {spec.name: (spec.title, spec.title_zh) for spec in reversed(specs)}
