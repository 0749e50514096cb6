"""Flue gas: HJ 212-2017 App. D.2. Numbers in brackets are its formulas."""

from collections.abc import Callable
from typing import TypeAlias

from envproto.codes import find
from envproto.statistics.methods import MOLAR_MASS
from envproto.statistics.series import NORMAL, Calculation, Result, Sample, Series, Spread, spread, total
from envproto.statistics.validity import enough, judge

_FLOW, _VELOCITY, _TEMPERATURE, _PRESSURE, _MOISTURE = "a00000", "a01011", "a01012", "a01013", "a01014"
_OXYGEN, _NOX, _NO, _NO2 = "a19001", "a21002", "a21003", "a21004"
_AIR_PRESSURE, _LOGGER_AIR_PRESSURE = "a01006", "i23001"

DERIVED_FROM = {_FLOW: _VELOCITY, _NOX: _NO}
"""The codes that `standardise` may add, and the one that each takes its times from."""

_Inputs: TypeAlias = Callable[[str, str], float | None]
"""Gives a code's valid value in a unit: at one moment, or as the period's mean."""


def flue_gas(calc: Calculation, found: dict[str, Series]) -> list[Result]:
    if calc.kind == "minute":
        standardise(calc, found)
    results = {code: judge(calc, series) for code, series in found.items()}
    for result in results.values():
        corrected = [sample for sample in result.series.samples if sample.corrected]
        # Zs figures from too few oxygen readings must not be published under a normal flag.
        if result.flag != NORMAL or enough(calc, result.series, corrected):
            result.corrected = spread(calc, corrected, "corrected")
        elif corrected:
            calc.warn("too-little-oxygen-data", result.series.key)
        if calc.kind == "day":
            result.total = total(result.series.samples)  # (32), (34)
    if calc.kind != "day" and (flow := results.get(_FLOW)):
        if calc.kind == "hour":
            _hourly_flow(calc, flow, _inputs(calc, found, lambda series: results[series.code].value))
        _emissions(calc, flow, list(results.values()))
    return list(results.values())


def standardise(calc: Calculation, found: dict[str, Series]) -> None:
    """Brings each realtime reading to dry gas at the standard state, and adds those that follow from them."""
    options = calc.options
    if velocity := found.get(_VELOCITY):
        _multiply(velocity, options.velocity_coefficient or 1)  # (29)
    if options.duct_area:
        _flow_from_velocity(calc, found, options.duct_area)
    for code, series in found.items():
        by_volume = _to_mass(calc, series)
        derived = code == _FLOW and options.duct_area is not None
        wet = derived or options.lists(options.wet, code)
        actual = derived or (options.lists(options.actual, code) and not by_volume and code != _OXYGEN)
        if wet or actual:
            _to_dry_standard(calc, found, series, wet, actual)
    if _NOX not in found and _NO in found and _NO2 in found:
        found[_NOX] = _nox(calc, found)
    for series in filter(_is_pollutant, found.values()):
        _correct_for_oxygen(calc, found, series)


def _multiply(series: Series, factor: float) -> None:
    for sample in series.samples:
        if sample.value:
            sample.set(sample.value.mean * factor)


def _derive(source: Series, code: str, unit: str, key: str | None = None) -> Series:
    """A new series with the times, flags and values of `source`."""
    samples = [Sample(time=s.time, seconds=s.seconds, flag=s.flag, value=s.value) for s in source.samples]
    return Series(key=key or code, code=code, unit=unit, interval=source.interval, samples=samples)


def _flow_from_velocity(calc: Calculation, found: dict[str, Series], area: float) -> None:
    reported = found.pop(_FLOW, None)
    velocity = found.get(_VELOCITY)
    if velocity is None or velocity.scale("m/s") != 1:
        calc.warn("unusable-unit" if velocity else "missing-input", velocity.key if velocity else _VELOCITY)
        return
    found[_FLOW] = _derive(velocity, _FLOW, "m3/s", reported.key if reported else None)
    _multiply(found[_FLOW], area)  # (30), by the second


def _to_mass(calc: Calculation, series: Series) -> bool:
    """Turns ppm into mg/m3, and says whether it did. A share of the volume is the same in any state."""
    if calc.options.lists(calc.options.ppm, series.code):
        series.unit = "ppm"
    scale = series.scale("ppm")
    if scale is None or series.unit == "%":
        return False
    if series.code not in MOLAR_MASS:
        calc.warn("no-molar-mass", series.key)
        return True
    series.unit = "mg/m3"
    _multiply(series, scale * MOLAR_MASS[series.code] / 22.4)  # (20)
    for sample in series.samples:
        sample.corrected = None  # the instrument's own is no longer in this unit
    return True


def _to_dry_standard(calc: Calculation, found: dict[str, Series], series: Series, wet: bool, actual: bool) -> None:
    for sample in series.samples:
        if sample.value:
            share = _dry_standard_share(calc, _at(calc, found, sample.time), wet, actual)
            if share is None:
                sample.set(None)
            elif series.code == _FLOW:
                sample.set(sample.value.mean * share)  # (31)
            else:
                sample.set(sample.value.mean / share)  # (18), (19)


def _dry_standard_share(calc: Calculation, inputs: _Inputs, wet: bool = True, actual: bool = True) -> float | None:
    """The m3 of dry gas at 273 K and 101325 Pa in one m3 of the gas as measured."""
    moisture = inputs(_MOISTURE, "%") if wet else 0
    state = _state_ratio(calc, inputs) if actual else 1
    if moisture is None or state is None:
        return None
    if not 0 <= moisture < 100:
        calc.warn("impossible-input", _MOISTURE)
        return None
    return state * (1 - moisture / 100)


def _state_ratio(calc: Calculation, inputs: _Inputs) -> float | None:
    temperature, static = inputs(_TEMPERATURE, "°C"), inputs(_PRESSURE, "Pa")
    air = calc.options.air_pressure or inputs(_AIR_PRESSURE, "Pa")
    if temperature is None or static is None or air is None:
        return None
    if temperature <= -273 or air + static <= 0:
        calc.warn("impossible-input", _TEMPERATURE if temperature <= -273 else _PRESSURE)
        return None
    return 273 / (273 + temperature) * (air + static) / 101325


def _nox(calc: Calculation, found: dict[str, Series]) -> Series:
    """(21). With both gases already in mg/m3 by (20), it is (22) as well."""
    nox = _derive(found[_NO], _NOX, "mg/m3")
    for sample in nox.samples:
        if sample.value:
            inputs = _at(calc, found, sample.time)
            no, no2 = inputs(_NO, "mg/m3"), inputs(_NO2, "mg/m3")
            sample.set(None if no is None or no2 is None else no * MOLAR_MASS[_NO2] / MOLAR_MASS[_NO] + no2)
    return nox


def _is_pollutant(series: Series) -> bool:
    """A mass concentration in the stack. Process codes are measured elsewhere in the plant."""
    return series.scale("mg/m3") is not None and not (series.code[0] in "eg" and find(series.code))


def _correct_for_oxygen(calc: Calculation, found: dict[str, Series], series: Series) -> None:
    reference, excess_air = calc.options.reference_oxygen, calc.options.excess_air
    if excess_air is not None:
        reference = 21 - 21 / excess_air  # by (27), which makes (26) the same as (28)
    own = any(sample.corrected for sample in series.samples)
    for sample in series.samples:
        if reference is None:  # the instrument's own ZsRtd, or else no correction: D2.3 (4)
            sample.corrected = sample.corrected if own else sample.value
        elif sample.value:
            sample.corrected = None
            oxygen = _at(calc, found, sample.time)(_OXYGEN, "%")
            if oxygen is not None and 0 <= oxygen < 21:
                value = sample.value.mean * (21 - reference) / (21 - oxygen)  # (28)
                sample.corrected = Spread(value, value, value)
            elif oxygen is not None:
                calc.warn("impossible-input", _OXYGEN)


def _hourly_flow(calc: Calculation, flow: Result, means: _Inputs) -> None:
    """(30) and (31) take the hour's means, which is not quite the mean of its minutes' flows."""
    if calc.options.duct_area and flow.value and (scale := flow.series.scale("m3/s")):
        velocity, share = means(_VELOCITY, "m/s"), _dry_standard_share(calc, means)
        if velocity is not None and share is not None:
            flow.set_mean(calc.options.duct_area * velocity * share / scale)


def _emissions(calc: Calculation, flow: Result, results: list[Result]) -> None:
    """A mean stands for the whole period only if it is valid, so a flagged period has no totals."""
    scale = flow.series.scale("m3/s")
    if scale is None:
        calc.warn("unusable-unit", flow.series.key)
    if scale is None or flow.flag != NORMAL or flow.value is None:
        return
    flow.total = flow.value.mean * scale * calc.seconds
    for result in results:
        if result.flag == NORMAL and result.value and _is_pollutant(result.series):
            milligrams = result.value.mean * (result.series.scale("mg/m3") or 0)
            result.total = milligrams * flow.total / 1e6  # (33)


def _at(calc: Calculation, found: dict[str, Series], time: float) -> _Inputs:
    return _inputs(calc, found, lambda series: sample.value if (sample := series.at(time)) else None)


def _inputs(calc: Calculation, found: dict[str, Series], pick: Callable[[Series], Spread | None]) -> _Inputs:
    def value(code: str, unit: str) -> float | None:
        series = found.get(code) or (found.get(_LOGGER_AIR_PRESSURE) if code == _AIR_PRESSURE else None)
        picked = pick(series) if series else None
        if series is None or picked is None:
            calc.warn("missing-input", series.key if series else code)
            return None
        scale = series.scale(unit)
        if scale is None:
            calc.warn("unusable-unit", series.key)
            return None
        return picked.mean * scale

    return value
