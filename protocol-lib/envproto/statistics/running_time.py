"""How long each treatment facility ran, from its switch input: HJ 212-2017 table C.19."""

from collections import defaultdict
from math import fsum

import msgspec
from msgspec.structs import replace

from envproto.codes.flags import is_normal
from envproto.record import Reading, Record, record_id
from envproto.statistics.collect import give_slices
from envproto.statistics.series import NORMAL, Calculation, Sample, Series

_RUNNING = 1


def running_hours(calc: Calculation, records: list[Record], near: list[Record]) -> dict[str, dict[str, float | None]]:
    """Hours as `RT`, by code. They pass from minutes to hours to the day in `derived`, which no frame carries."""
    parts: dict[str, dict[float, float]] = defaultdict(dict)  # by time, so that no moment counts twice
    for record in records:
        time = record.time.timestamp()
        if calc.kind == "minute":
            for code, reading in record.values.items():
                if reading.get("RS") is not None and is_normal(reading.get("Flag"), record.dialect):
                    parts[code][time] = reading["RS"] == _RUNNING
        else:
            for code, figures in (record.derived or {}).items():
                if (hours := figures.get("RT")) is not None:
                    parts[code][time] = hours
    if calc.kind == "minute":
        return {code: {"RT": _minute(calc, code, states, near)} for code, states in parts.items()}
    return {code: {"RT": round(fsum(hours.values()), 9)} for code, hours in parts.items()}


def _minute(calc: Calculation, code: str, states: dict[float, float], near: list[Record]) -> float:
    samples = [Sample(time=time, seconds=0, flag=NORMAL) for time in states]
    interval = calc.options.interval(calc.options.current(code), code)
    give_slices(calc, Series(key=code, code=code, unit=None, interval=interval, samples=samples), near)
    return round(fsum(sample.seconds for sample in samples if states[sample.time]) / 3600, 9)


def runtime_record(day: Record) -> Record | None:
    """The `runtime` record that goes with a day record, if the station has switch inputs."""
    values: dict[str, Reading] = {
        code: {"RT": round(hours, 6)}
        for code, figures in (day.derived or {}).items()
        if (hours := figures.get("RT")) is not None
    }
    if not values:
        return None
    content = msgspec.json.encode((day.station, "runtime", values), order="sorted")
    return replace(day, id=record_id(day.time, content), kind="runtime", values=values, derived=None, warnings=None)
