"""Wastewater: HJ 212-2017 App. D.1. Numbers in brackets are its formulas."""

from envproto.codes import find
from envproto.record import Record
from envproto.statistics.series import (
    FAULT,
    LATE,
    LEFT_OUT,
    NORMAL,
    Calculation,
    Result,
    Sample,
    Series,
    Spread,
    total,
    weighted_mean,
)
from envproto.statistics.totaliser import FLOW, steps
from envproto.statistics.validity import judge


def water(calc: Calculation, found: dict[str, Series], records: list[Record]) -> list[Result]:
    results = {code: judge(calc, series) for code, series in found.items()}
    if calc.kind == "minute" and (counted := steps(calc, found, records)):
        results[FLOW] = _counted_volume(calc, results.get(FLOW), results[calc.options.totaliser_code or ""], counted)
    elif FLOW in results:
        _volume(calc, results[FLOW])
    if flow := results.get(FLOW):
        for result in results.values():
            if result is not flow and result.value and _has_load(calc, result.series):
                _load(calc, result, flow.series)
                if result.total is not None:
                    _no_better_than(calc, result, flow.flag)
    return list(results.values())


def _no_better_than(calc: Calculation, result: Result, flag: str) -> None:
    """A load is no more valid than its flow, nor a volume than its totaliser. The figures still count."""
    if result.flag == NORMAL:
        result.flag = flag
    if flag != NORMAL:
        calc.warn(LEFT_OUT, result.series.key)


def _counted_volume(calc: Calculation, flow: Result | None, totaliser: Result, counted: list[Sample]) -> Result:
    """The flow, with the totaliser's steps as its slices. A meter may have no other reading."""
    if flow is None:
        series = Series(key=FLOW, code=FLOW, unit="L/s", interval=totaliser.series.interval)
        flow = Result(series=series, flag=NORMAL, value=None)
    flow.series.samples, flow.total = counted, total(counted)
    # The first step may hold what passed in earlier periods while the meter could not be read.
    earlier = calc.period.start.timestamp() - (counted[0].time - counted[0].seconds)
    is_carried = earlier > totaliser.series.interval * LATE
    if is_carried:
        calc.warn("earlier-volume", flow.series.key)
    is_exact = not is_carried and all(step.flag == NORMAL for step in counted)
    _no_better_than(calc, flow, totaliser.flag if is_exact or totaliser.flag != NORMAL else FAULT)
    if flow.flag != NORMAL:
        calc.warn(LEFT_OUT, flow.series.key)
    if (scale := flow.series.scale("m3/s")) and flow.total is not None:
        rates = [step.total / step.seconds / scale for step in counted if step.total is not None]
        mean = flow.total / (calc.seconds + earlier * is_carried) / scale  # (5)
        flow.value = flow.value or Spread(min(rates), mean, max(rates))
        flow.set_mean(mean)
    return flow


def _volume(calc: Calculation, flow: Result) -> None:
    scale = flow.series.scale("m3/s")
    if scale is None:
        calc.warn("unusable-unit", flow.series.key)
        return
    for sample in flow.series.samples:
        if sample.value and _lacks_total(sample):
            sample.total = sample.value.mean * scale * sample.seconds  # (1)
    flow.total = total(flow.series.samples)  # (2) to (4)
    if flow.total is not None:
        flow.set_mean(flow.total / calc.seconds / scale)  # (5) to (7)


def _has_load(calc: Calculation, series: Series) -> bool:
    """pH, temperature and dissolved oxygen have none. A vendor's own code has one if it is in mg/L."""
    row = find(series.code, "32")
    if row is None:
        return series.scale("mg/L") is not None
    if row.cou_unit and series.scale("mg/L") is None:
        calc.warn("unusable-unit", series.key)
        return False
    return row.cou_unit is not None


def _lacks_total(sample: Sample) -> bool:
    """A reading, or an instrument's own mean. A flagged mean may not stand for all of its period."""
    return sample.total is None and sample.flag == NORMAL


def _load(calc: Calculation, result: Result, flow: Series) -> None:
    series = result.series
    kilograms = (series.scale("mg/L") or 0) / 1000  # in a m3, for each unit of concentration
    pairs = []  # concentration and volume
    if calc.kind == "minute":
        for part in flow.samples:
            if (sample := series.at(part.time)) and sample.value and part.total is not None:
                pairs.append((sample.value.mean, part.total))
        result.total = sum(value * volume for value, volume in pairs) * kilograms if pairs else None  # (8), (9)
    else:
        for sample in series.samples:
            if sample.value and (volume := _volume_during(sample, flow)) is not None:
                pairs.append((sample.value.mean, volume))
                if _lacks_total(sample):
                    sample.total = sample.value.mean * volume * kilograms  # (8)
        result.total = total(series.samples)  # (10), (11)
    # With no discharge the arithmetic mean stands: (15) to (17).
    if discharged := [(value, volume) for value, volume in pairs if volume > 0]:
        result.set_mean(weighted_mean(discharged))  # (12) to (14)


def _volume_during(sample: Sample, flow: Series) -> float | None:
    """An analyser's own records need not be as long as the flow's."""
    shares = []
    for part in flow.samples:
        overlap = min(sample.time + sample.seconds, part.time + part.seconds) - max(sample.time, part.time)
        if overlap > 0 and part.total is not None:
            shares.append(part.total * overlap / part.seconds)
    return sum(shares) if shares else None
