"""Noise: the figures of HJ 212-2017 tables C.26 to C.28, as GB 3096 defines them."""

from collections import defaultdict
from math import fsum, log10
from typing import TypeAlias

from envproto.codes import describe
from envproto.record import Reading, Record
from envproto.statistics.collect import span
from envproto.statistics.series import NORMAL, Calculation, Series
from envproto.statistics.validity import judge

LEVEL = "LA"
_PERCENTS = (5, 10, 50, 90, 95)
_NIGHT_PENALTY = 10

_Levels: TypeAlias = dict[float, float]
"""The seconds spent at each level, to 0.1 dB. A percentile cannot be had from those of shorter periods."""


def noise(
    calc: Calculation, level: Series, records: list[Record]
) -> tuple[dict[str, Reading], dict[str, float | None]]:
    """The period's readings, and the seconds at each level for the next longer period."""
    day_starts, night_starts = calc.options.daytime or (6, 22)
    parts: dict[bool, _Levels] = {True: defaultdict(float), False: defaultdict(float)}
    whole: _Levels = defaultdict(float)
    by_start = {span(calc, record)[0]: record for record in records if LEVEL in (record.derived or {})}
    for sample in level.samples:
        if calc.kind == "minute":
            spent = {round(sample.value.mean, 1): sample.seconds} if sample.value else {}
        else:
            kept = (by_start[sample.time].derived or {})[LEVEL] if sample.time in by_start else {}
            spent = {float(text): seconds or 0 for text, seconds in kept.items()}
        hour = (sample.time - calc.period.start.timestamp()) / 3600
        for decibels, seconds in spent.items():
            whole[decibels] += seconds
            parts[day_starts <= hour < night_starts][decibels] += seconds

    values: dict[str, Reading] = defaultdict(dict)
    _add(values, "Data", whole, "Leq")
    if calc.kind == "day":
        _add(values, "DayData", parts[True], "Ld")
        _add(values, "NightData", parts[False], "Ln")
        if parts[True] and parts[False]:
            hours = night_starts - day_starts
            night = _energy(parts[False]) * 10 ** (_NIGHT_PENALTY / 10)
            values["Ldn"]["Data"] = _decibels((hours * _energy(parts[True]) + (24 - hours) * night) / 24)
    flag = judge(calc, level).flag
    for code in list(values) or ["Leq"]:
        # The standard's noise frames have no flags, so only an abnormal one is added.
        values[code] |= {**({} if flag == NORMAL else {"Flag": flag}), **describe(code, None, None)}
    return dict(values), {f"{decibels:.1f}": round(whole[decibels], 3) for decibels in sorted(whole)}


def _add(values: dict[str, Reading], suffix: str, levels: _Levels, equivalent: str) -> None:
    if levels:
        figures = {f"L{percent}": _exceeded(levels, percent) for percent in _PERCENTS}
        figures |= {equivalent: _decibels(_energy(levels)), "LMx": max(levels), "LMn": min(levels)}
        for code, figure in figures.items():
            values[code][suffix] = figure


def _exceeded(levels: _Levels, percent: int) -> float:
    """The highest level that was reached for `percent` of the time."""
    left = fsum(levels.values()) * percent / 100
    for decibels in sorted(levels, reverse=True):
        left -= levels[decibels]
        if left < 1e-6:
            return decibels
    return min(levels)


def _energy(levels: _Levels) -> float:
    return fsum(10 ** (decibels / 10) * seconds for decibels, seconds in levels.items()) / fsum(levels.values())


def _decibels(energy: float) -> float:
    return round(10 * log10(energy), 1)
