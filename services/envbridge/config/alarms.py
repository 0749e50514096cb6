"""`[[alarms]]`, and the checks that an alarm rule or a station's `limits` can ever fire."""

import re
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime
from functools import cache, lru_cache
from typing import Annotated, Any

from msgspec import Meta

from envbridge.config.devices import Device, instruments_of
from envbridge.config.stations import Station
from envbridge.config.types import ConfigError, Name
from envproto.alarms.rules import Rule
from envproto.codes import Codebook
from envproto.codes.lookup import resolve
from envproto.commands import CommandError, complete_times
from envproto.modbus import COMMANDS
from envproto.modbus.mapped_commands import check_request
from envproto.protocols import PROTOCOLS
from envproto.wire import specs_of

MAX_RULES = 1000
MAX_COMMAND_AGE = 12 * 3600
"""Well within the day for which a command's idempotency key holds."""


class AlarmRule(Rule, frozen=True, kw_only=True):
    """One rule, and the stations that it applies to."""

    name: Name
    stations: Annotated[tuple[str, ...], Meta(min_length=1)] = ("*",)
    command: Name | None = None
    """Sent to the station when an alarm is raised."""
    params: dict[str, Any] = {}
    expires_in: Annotated[float, Meta(ge=1, le=MAX_COMMAND_AGE)] = 900
    """Seconds after the reading from which the command is no longer sent."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.params and not self.command:
            raise ValueError("params goes with command")

    def check_command(self, devices: Sequence[Device]) -> None:
        """Raises ValueError for a command that no station has, or that a polled station named in the rule refuses."""
        if not self.command:
            return
        known = {spec.name for spec in specs_of(PROTOCOLS.values()) if not spec.admin} | COMMANDS.keys()
        known |= {command.name for device in devices for command in device.instrument.commands}
        if self.command not in known:
            raise ValueError(f"an alarm cannot send {self.command!r}; choose from {', '.join(sorted(known))}")
        for station in self.stations:
            if instruments := instruments_of(station, devices):
                try:
                    check_request(instruments, self.command, complete_times(self.params), datetime.now(UTC))
                except CommandError as error:
                    raise ValueError(f"station {station}: {error}") from None


def check_codes(key: str, codes: Iterable[str], st: str | None, codebook: Codebook, own: Collection[str]) -> None:
    """Raises ConfigError for a code that no reading can have. `own` has those that the configuration introduces."""
    for code in codes:
        if not (code in own or code in codebook.definitions or code in codebook.names or _is_listed(code, st)):
            raise ConfigError(
                f"{key}: {code!r} is not a known code; give one such as w01018 or a name such as cod,"
                " or add a vendor's code to the codes_file"
            )


def codes_of(station: Station) -> set[str]:
    """The codes that a station's own settings introduce."""
    return {*station.codes, *station.codes.values(), *station.units}


@lru_cache(4096)
def _is_listed(code: str, st: str | None) -> bool:
    systems = [st] if st else ["22", "32", None]
    if any(resolve(code, each, dialect) for each in systems for dialect in (None, "2025", "surface-water")):
        return True
    return code in _protocols_codes() or re.sub(r"_?\d+$", "", code) in _protocols_codes()  # a second gauge's


@cache
def _protocols_codes() -> frozenset[str]:
    return frozenset(each for wire in PROTOCOLS.values() for entry in wire.codes() for each in (entry.code, entry.name))
