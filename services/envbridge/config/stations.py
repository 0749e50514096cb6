"""`[[stations]]`: one station, from the file, a `stations_file` or the API."""

import re
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

from msgspec import Meta

from envbridge.config.reports import Expected
from envbridge.config.types import zone
from envproto.alarms.limits import Limit
from envproto.codes.codebook import CODE
from envproto.protocols import PROTOCOLS
from envproto.station import Settings
from envproto.statistics import Options

MAX_ID = 64
MAX_TAG = 64
MAX_TAGS = 50
TAG_SEPARATORS = ",;|，；｜、"
"""What people put between the tags in one cell."""

_NOT_IN_TAG = re.compile(f"[*?{TAG_SEPARATORS}]")

if TYPE_CHECKING:
    ProtocolName: TypeAlias = str
    AnyProtocolName: TypeAlias = str
else:
    ProtocolName = Literal[tuple(PROTOCOLS)]
    AnyProtocolName = Literal[(*PROTOCOLS, "modbus")]


def check_id(station: str) -> None:
    if not 0 < len(station) <= MAX_ID or station != station.strip() or not station.isprintable():
        raise ValueError(f"id must have 1 to {MAX_ID} printable characters, with no space at either end")


def check_tag(tag: str) -> None:
    if not 0 < len(tag) <= MAX_TAG or tag != tag.strip() or not tag.isprintable() or _NOT_IN_TAG.search(tag):
        raise ValueError(
            f"tags must each have 1 to {MAX_TAG} printable characters, with no space at either end, "
            f"and none of *?{TAG_SEPARATORS}"
        )


class Station(Settings, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """The protocols' settings, and those that only the services use."""

    name: Annotated[str, Meta(max_length=200)] | None = None
    tags: Annotated[tuple[str, ...], Meta(max_length=MAX_TAGS)] = ()
    """The groups that it is in. `tag:NAME` selects a group."""
    protocol: ProtocolName | None = None
    """Holds it to that protocol's listeners."""
    timezone: str | None = None
    realtime_interval: Annotated[int, Meta(ge=1, le=86400)] | None = None
    """Seconds between realtime records, or between timed reports."""
    hour_interval: Annotated[int, Meta(ge=1, le=24)] = 1
    """Hours between hour records: 4 at many river stations."""
    backfill: bool | None = None
    """Fetch missing hours and days, or timed reports, by itself. By default, as `api.backfill` says."""
    statistics: Options | None = None
    maintenance: dict[str, Literal["maintenance", "calibration"]] = {}
    """Codes whose instrument is out of service. Readings that we take ourselves are flagged so."""
    limits: Annotated[dict[str, Limit], Meta(max_length=1000)] = {}
    """Its permit, by code or name. A reading beyond one raises an alarm."""
    expected: Expected | None = None
    """What it owes, so that silence counts against it."""

    def __post_init__(self) -> None:
        check_id(self.id)
        for tag in self.tags:
            check_tag(tag)
        if (wire := PROTOCOLS.get(self.protocol or "")) and not wire.accepts_id(self.id):
            raise ValueError(f"id must be the {wire.title} address as {wire.id_rule}")
        if wire and not wire.accepts_password(self.password):
            raise ValueError(f"password must be {wire.password_rule}, for {wire.title}")
        if not all(map(CODE.fullmatch, self.codes)):
            raise ValueError("codes must have each code as a frame has it, without its suffix")
        for code, limit in self.limits.items():
            try:
                limit.check()
            except ValueError as error:
                raise ValueError(f"limits.{code}: {error}") from None
        if self.timezone is not None:
            zone(self.timezone)
        for wire in PROTOCOLS.values():
            wire.check(self)

    @property
    def is_ambient_air(self) -> bool:
        """By its dialect or by its method of statistics. We then give its readings that dialect's flags."""
        return "ambient-air" in (self.dialect, self.statistics and self.statistics.method)
