"""The record: one shape for the readings of every protocol."""

from datetime import datetime
from hashlib import blake2b
from typing import Literal, TypeAlias, get_args

import msgspec

Kind: TypeAlias = Literal[
    "realtime", "minute", "hour", "day", "runtime", "status", "alarm", "log", "qc", "file", "other"
]
KINDS: tuple[Kind, ...] = get_args(Kind)
STATISTIC_KINDS: tuple[Kind, ...] = ("minute", "hour", "day", "runtime")
"""The kinds that cover a period."""
READING_KINDS: tuple[Kind, ...] = ("realtime", "minute", "hour", "day")
"""The kinds in which a station reports its measurements regularly."""

Reading: TypeAlias = dict[str, int | float | str | None]
"""One code's figures by suffix (`Rtd`, `Avg`, `Flag`), with our `code`, `name` and `unit`."""


class Period(msgspec.Struct, frozen=True, gc=False):
    """The time that a statistic covers."""

    start: datetime
    end: datetime


class File(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What a `file` record announces. `name` and `path` are the station's text, never a path of ours."""

    size: int
    sha256: str
    name: str | None = None
    path: str | None = None


class Alarm(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """What one of the bridge's own alarm records says. The `raised` and the `cleared` record share the `id`."""

    id: str
    rule: str
    """`limit`, `constant`, `zero`, `flagged` or `overdue`."""
    code: str | None
    """Today's code, where one is known. None for `overdue`."""
    state: Literal["raised", "cleared"]
    value: float | None
    """The reading that raised or cleared it. For `overdue`, the seconds of silence."""
    limit: float | None
    """The bound that was broken. For `overdue`, the station's interval in seconds."""
    unit: str | None = None
    name: str | None = None
    """Of its `[[alarms]]` entry. None for a station's `limits`."""
    flag: str | None = None
    """For `flagged`, the reading's flag."""
    late: bool = False
    """It is about a period that came after newer ones, and is cleared as soon as it is raised."""


class Record(msgspec.Struct, kw_only=True, omit_defaults=True, gc=False):
    """What one station reported for one moment or period. Every time carries its UTC offset."""

    id: str
    station: str
    protocol: str
    dialect: str | None = None
    st: str | None = None
    code: str | None = None
    kind: Kind
    device: str | None = None
    time: datetime
    period: Period | None = None
    received: datetime
    values: dict[str, Reading]
    flags: dict[str, bool] | None = None
    derived: dict[str, dict[str, float | None]] | None = None
    fields: dict[str, str] | None = None
    items: list[dict[str, str]] | None = None
    file: File | None = None
    alarm: Alarm | None = None
    warnings: list[str] | None = None
    partial: bool = False


_ID_HASH = blake2b(digest_size=12)


def record_id(time: datetime, content: bytes) -> str:
    """The id of a record stamped `time`: the same for the same content.

    `content` must name the station and leave out what a resend changes, such as the QN. For a record
    with no time of its own it must include the moment of arrival. The id starts with the time, so a
    store finds a record by id through its history index and needs no second one.
    """
    digest = _ID_HASH.copy()  # quicker than making one
    digest.update(content)
    return ((int(time.timestamp()) & 0xFFFFFFFF).to_bytes(4) + digest.digest()).hex()


def id_second(identifier: str) -> int:
    """The Unix second that a record's id starts with. Raises ValueError for a malformed id."""
    return int(identifier[:8], 16)


def plausible(time: datetime) -> bool:
    """Whether a station's time stamp can be a record's `time`: an id holds 1970 to 2106."""
    return 1971 <= time.year <= 2099
