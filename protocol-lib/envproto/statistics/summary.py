"""One period's record."""

from collections.abc import Iterable
from datetime import datetime

import msgspec

from envproto.codes import convert, describe
from envproto.record import Period, Reading, Record, record_id
from envproto.statistics.collect import collect, neighbours, sources
from envproto.statistics.flue_gas import flue_gas
from envproto.statistics.methods import METHODS
from envproto.statistics.noise import LEVEL, noise
from envproto.statistics.options import Options
from envproto.statistics.periods import Statistic
from envproto.statistics.revisions import BACKFILLED, FROM_BACKFILLED, marked
from envproto.statistics.running_time import running_hours
from envproto.statistics.series import Calculation, Result, Series, Spread, mean_direction, tidy
from envproto.statistics.validity import judge
from envproto.statistics.water import water

_WIND_DIRECTION = "a01008"


def summarise(
    kind: Statistic, period: Period, lower_records: Iterable[Record], options: Options, now: datetime
) -> Record | None:
    """One station's record for `period`, or None if nothing was measured in it.

    `lower_records` may come in any order. Those of another kind than `SOURCE_KIND[kind]` or from outside
    the period give no figures, so fetch from `MARGIN` seconds before the period to as many after it, and back to a
    totaliser's last reading before it. `now` only becomes `received`: the same readings always give the same figures
    and the same id.
    """
    calc = Calculation(kind, period, options)
    given = list(lower_records)
    records = sources(calc, given)
    near = neighbours(calc, given)
    found, derived = collect(calc, records, near), running_hours(calc, records, near)
    values: dict[str, Reading] = {}
    if level := found.pop(LEVEL, None):
        values, derived[LEVEL] = noise(calc, level, records)
    values |= {result.series.key: _reading(calc, result) for result in _results(calc, found, given)}
    if not (values or derived or calc.warnings):
        return None
    if any(marked(record, BACKFILLED) or marked(record, FROM_BACKFILLED) for record in records):
        calc.warnings.add(FROM_BACKFILLED)
    time = period.end if METHODS[options.method].end_stamped and kind != "day" else period.start
    last = records[-1]
    content = (last.station, kind, calc.seconds, values, *([derived] if derived else []))
    return Record(
        id=record_id(time, msgspec.json.encode(content, order="sorted")),
        station=last.station,
        protocol=last.protocol,
        dialect=last.dialect,
        st=last.st or METHODS[options.method].st,
        kind=kind,
        time=time,
        period=period,
        received=now,
        values=values,
        derived=derived or None,
        warnings=sorted(calc.warnings) or None,
    )


def _results(calc: Calculation, found: dict[str, Series], given: list[Record]) -> list[Result]:
    if not found:  # an empty period is no record, and so has nothing to warn of
        return []
    if calc.options.method == "water":
        return water(calc, found, given)
    if calc.options.method == "flue-gas":
        return flue_gas(calc, found)
    return [judge(calc, series) for series in found.values()]  # the others take plain means


def _reading(calc: Calculation, result: Result) -> Reading:
    series = result.series
    is_renamed = calc.options.current(series.key) != series.code
    known = describe(series.code if is_renamed else series.key, METHODS[calc.options.method].st, None)
    reading: Reading = {}
    cou_unit = "m3" if series.is_flow else known.get("cou_unit", "kg")
    if result.total is not None:
        reading["Cou"] = tidy(result.total * (convert(1, "kg", cou_unit) or 1))
    if series.code != _WIND_DIRECTION:
        reading |= _figures("", result.value) | _figures("Zs", result.corrected)
    elif result.value:
        reading["Avg"] = mean_direction(series)
    reading["Flag"] = result.flag
    labels = {
        "code": series.code if series.code not in (series.key, series.name) else None,
        "name": series.name or known.get("name"),
        "unit": series.unit,
        "cou_unit": cou_unit if "Cou" in reading else None,
    }
    return reading | {key: label for key, label in labels.items() if label}


def _figures(prefix: str, spread: Spread | None) -> Reading:
    if spread is None:
        return {}
    figures = {"Min": spread.low, "Avg": spread.mean, "Max": spread.high}
    return {prefix + suffix: tidy(figure) for suffix, figure in figures.items()}
