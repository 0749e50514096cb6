"""`[[centres]]`: an upstream platform that we report to as a station."""

import re
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta

from envbridge.config.selector import StationSelector
from envbridge.config.stations import Station
from envbridge.config.types import Address, ClientTls, Count, Name, Seconds, Section
from envproto.protocols import PROTOCOLS
from envproto.record import KINDS, Alarm, Kind
from envproto.station import Settings
from envproto.wire import specs_of

_KEYS = {name: {key for key, use in wire.settings.items() if use.at_centre} for name, wire in PROTOCOLS.items()}
_ALL_KEYS = set().union(*_KEYS.values())


class _CommonSettings(Section, frozen=True, kw_only=True):
    st: Name | None = None
    password: Name | None = None
    codes: dict[str, Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.]{0,64}$")]] = {}
    """Our codes and the centre's. An empty one keeps that code from the centre."""


# What is agreed with a centre, for all stations or for one: the keys above, and the protocols' own from `Settings`.
if TYPE_CHECKING:
    _CentreSettings = _CommonSettings
else:
    _own = _ALL_KEYS.difference(_CommonSettings.__struct_fields__)
    _fields = [
        (field.name, field.type | None, None) for field in msgspec.structs.fields(Settings) if field.name in _own
    ]
    _CentreSettings = msgspec.defstruct("_CentreSettings", _fields, bases=(_CommonSettings,), frozen=True, kw_only=True)


class Identity(_CentreSettings, frozen=True, kw_only=True):
    """One station's id and settings at a centre."""

    id: Name | None = None


class Centre(_CentreSettings, frozen=True, kw_only=True, dict=True):
    """One centre: its address, and what it is sent."""

    name: Name
    url: str
    tls: ClientTls | None = None
    max_backlog: Count | None = None
    stations: tuple[str, ...] = ("*",)
    kinds: tuple[Kind, ...] = KINDS
    limit_alarms: bool = False
    """Whether it wants the bridge's own `limit` alarms, besides those that stations send."""
    identities: dict[str, Identity] = {}
    """By our station id."""
    commands: bool | tuple[str, ...] = False
    timeout: Annotated[float, Meta(gt=0, le=600)] = 10
    retries: Annotated[int, Meta(ge=0, le=99)] = 3
    window: Annotated[int, Meta(ge=1, le=256)] | None = None
    connections: Annotated[int, Meta(ge=1, le=8)] = 1
    """For each station. The further ones share its backlog."""
    priority: Annotated[int, Meta(ge=0, le=9)] = 0
    start_up: bool = True
    """Whether to say when the bridge started, for a station whose instruments it polls."""
    unacknowledged: tuple[Kind, ...] = ()
    hour_as_rtd: bool = False
    merge: bool = True
    """One realtime frame for all of a station's instruments, rather than one for each."""
    decimals: Annotated[dict[str, Annotated[int, Meta(ge=0, le=15)]], Meta(max_length=1000)] = {}
    """By our code, `CODE-Cou` or `*`, in place of App. B's."""
    resume_files: Seconds | None = None
    """How long the centre keeps an unfinished file. Within that time, a file goes on where its connection broke."""
    heartbeat: Seconds = 60
    realtime_interval: Annotated[int, Meta(ge=1, le=86400)] | None = None

    def __post_init__(self) -> None:
        if self.protocol not in PROTOCOLS or not re.fullmatch(
            r"\w+://([\w.-]+|\[[0-9A-Fa-f:.]+\]):[1-9]\d{0,4}/?", self.url
        ):
            raise ValueError(f"url must be {' or '.join(f'{name}://HOST:PORT' for name in PROTOCOLS)}")
        wire = PROTOCOLS[self.protocol]
        if wire.max_window and (self.window or 1) > wire.max_window:
            raise ValueError(
                f"window must be {wire.max_window} for {wire.title}, which cannot tell more confirmations apart"
            )
        if wire.max_window and self.connections > 1:
            raise ValueError(f"connections must be 1 for {wire.title}, whose frames go one at a time")
        self._check(self.settings(next(iter(wire.samples.values())).station_id(0)), shared=True)
        self._check_commands()
        if self.limit_alarms and "alarm" not in self.kinds:
            raise ValueError('limit_alarms needs "alarm" in kinds; add it there')
        owners: dict[str, str] = {}
        for station in self.named:
            try:
                if not self.selector.may_match(station):
                    raise ValueError("is left out by stations; add it there")
                settings = self.settings(station)
                self._check(settings)
                if owners.setdefault(settings["id"], station) != station:
                    raise ValueError(f"has the same id as {owners[settings['id']]}")
            except ValueError as error:
                raise ValueError(f"station {station}: {error}") from None
        self.address  # noqa: B018 - refuses a port out of range

    @property
    def protocol(self) -> str:
        return self.url.partition(":")[0]

    @property
    def address(self) -> Address:
        return Address.parse(self.url.partition("://")[2].rstrip("/"))

    @property
    def named(self) -> list[str]:
        """The stations that are given by their ids rather than by a pattern."""
        return list(dict.fromkeys([*self.identities, *self.selector.ids]))

    @cached_property
    def selector(self) -> StationSelector:
        """For checking the configuration. It knows no tags."""
        return StationSelector(self.stations)

    def settings(self, station: str) -> dict[str, Any]:
        """The fields of `Settings` under which the station appears at this centre."""
        own = self.identities.get(station, Identity())
        given = {name: getattr(self if getattr(own, name) is None else own, name) for name in _ALL_KEYS}
        return {"id": own.id or station} | {name: value for name, value in given.items() if value is not None}

    @cached_property
    def clashes(self) -> dict[str, str]:
        """The stations that may be selected but whose own id `identities` gives to another, each with the remedy."""
        return {
            own.id: f"its id is the one that {other} has at this centre; give it another in identities"
            for other, own in self.identities.items()
            if own.id and own.id not in self.identities and self.selector.may_match(own.id)
        }

    def takes(self, alarm: Alarm | None) -> bool:
        """Whether a record with this `alarm` field may go to it."""
        return alarm is None or (self.limit_alarms and alarm.rule == "limit")

    def fault(self, station: str) -> str | None:
        """Why the station cannot appear at this centre."""
        try:
            self._check(self.settings(station))
        except ValueError as error:
            return str(error)
        return self.clashes.get(station)

    def _check_commands(self) -> None:
        """Refuses a misspelt name now, rather than when the centre first sends that command."""
        specs = specs_of([PROTOCOLS[self.protocol]])
        for name in () if isinstance(self.commands, bool) else self.commands:
            if name not in (known := sorted({spec.name for spec in specs if not spec.admin})):
                raise ValueError(f"commands: {name!r} cannot be passed on; choose from {', '.join(known)}")

    def _check(self, settings: dict[str, Any], shared: bool = False) -> None:
        if foreign := settings.keys() - {"id", *_KEYS[self.protocol]}:
            raise ValueError(f"{min(foreign)} does not apply to {self.protocol}; remove it")
        wire = PROTOCOLS[self.protocol]
        if not wire.accepts_id(settings["id"]):
            raise ValueError(f"needs an {wire.title} address of {wire.id_rule}; give it an id in identities")
        wire.check_terminal(settings, complete=not shared)
        Station(**settings)
