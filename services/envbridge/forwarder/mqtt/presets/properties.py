"""A record as the flat, named properties that platforms keep."""

import re
from collections.abc import Iterator
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

import msgspec

from envproto.readings import OUR_KEYS
from envproto.record import Reading, Record
from envproto.statistics.noise import LEVEL

MAX_KEY = 50
"""Alibaba's limit, which is the lowest."""

_MEASURED = ("Rtd", "Min", "Avg", "Max", "ZsRtd", "ZsMin", "ZsAvg", "ZsMax")


class Property(NamedTuple):
    """One named value of a record."""

    key: str
    value: bool | int | float | str
    label: str
    unit: str | None = None


def properties(record: Record) -> list[Property]:
    """Platforms keep one value for a key and a time, so each device, kind and suffix has a key of its own."""
    found = [each for code, reading in record.values.items() for each in _figures(record, code, reading)]
    others: dict[str, bool | float | str | None] = {**(record.fields or {}), **(record.flags or {})}
    for code, figures in (record.derived or {}).items():
        if code != LEVEL:  # the seconds at each sound level would be hundreds of properties
            others |= {f"{code}_{name}": figure for name, figure in figures.items()}
    for name, nested in (("items", record.items), ("file", record.file)):
        others[name] = (nested and msgspec.json.encode(nested).decode()) or None
    if alarm := record.alarm:
        others["_".join(filter(None, (alarm.name or alarm.rule, alarm.code)))] = msgspec.json.encode(alarm).decode()
    if not found and all(value is None for value in others.values()):
        others["record"] = record.id
    for name, value in others.items():
        if value is not None:
            found.append(Property(identifier(record.device, record.kind, name), value, f"{record.kind} {name}"))
    return found


def _figures(record: Record, code: str, reading: Reading) -> Iterator[Property]:
    kind = None if record.kind == "realtime" else record.kind
    for suffix, value in reading.items():
        if value is None or suffix in OUR_KEYS:
            continue
        shown = None if suffix == "Rtd" else suffix
        unit = reading.get("unit") if suffix in _MEASURED else reading.get("cou_unit") if suffix == "Cou" else None
        # A property has one type, so a measurement that is no number cannot share its key.
        text = "text" if isinstance(value, str) and suffix in (*_MEASURED, "Cou") else None
        label = " ".join(filter(None, (record.device, str(reading.get("name") or code), kind, shown, text)))
        key = identifier(record.device, code, kind, shown, text)
        yield Property(key, value, label, str(unit) if unit and not text else None)


@lru_cache(maxsize=2**14)
def identifier(*parts: str | None, longest: int = MAX_KEY) -> str:
    """Letters, digits and underscores. A name that has to change ends in a digest, which keeps it apart from others."""
    name = "_".join(filter(None, parts))
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    if plain == name and 0 < len(name) <= longest:
        return name
    return f"{plain[: longest - 9]}_{blake2b(name.encode(errors='replace'), digest_size=4).hexdigest()}"
