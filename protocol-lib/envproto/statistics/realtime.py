"""A stack's realtime readings, converted as those of its minute records are."""

from collections.abc import Mapping
from datetime import timedelta

from msgspec.structs import replace

from envproto.codes import describe
from envproto.record import Period, Reading, Record
from envproto.statistics.collect import collect
from envproto.statistics.flue_gas import DERIVED_FROM, standardise
from envproto.statistics.options import Options
from envproto.statistics.series import NORMAL, Calculation, Series, tidy


def standardised(record: Record, others: Mapping[str, Reading], options: Options) -> Record:
    """The record in mg/m3 of dry gas at the standard state, with `ZsRtd`, the flow and NOx.

    `others` are the other instruments' readings in force, which a conversion may need.
    """
    values = {**others, **record.values}
    found = _converted(record, values, options)
    # A reading under maintenance is still sent, with its flag, so it needs converting too.
    unflagged = _converted(record, {key: each | {"Flag": NORMAL} for key, each in values.items()}, options)
    own = {code for code, series in found.items() if series.key in record.values}
    converted = dict(record.values)
    for code, series in found.items():
        is_new = series.key not in values and DERIVED_FROM.get(code) in own
        if is_new or (code in own and "Rtd" in values[series.key]):
            reading = values.get(series.key) or dict(describe(code, None, None))
            flagged = reading.get("Flag") == series.samples[0].flag != NORMAL or is_new
            figures = unflagged[code] if flagged and series.samples[0].flag != "D" else series
            converted[series.key] = _reading(reading, figures, series.samples[0].flag)
    return replace(record, values=converted)


def _converted(record: Record, values: dict[str, Reading], options: Options) -> dict[str, Series]:
    calc = Calculation("minute", Period(record.time, record.time + timedelta(minutes=1)), options)
    found = collect(calc, [replace(record, values=values)], [])
    standardise(calc, found)
    return found


def _reading(given: Reading, series: Series, flag: str) -> Reading:
    sample = series.samples[0]
    figures: Reading = {"Rtd": tidy(sample.value.mean) if sample.value else None}
    if sample.corrected:
        figures["ZsRtd"] = tidy(sample.corrected.mean)
    rest = {suffix: value for suffix, value in given.items() if suffix not in ("Rtd", "ZsRtd")}
    return figures | rest | {"Flag": flag} | ({"unit": series.unit} if series.unit else {})
