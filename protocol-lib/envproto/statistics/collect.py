"""From a period's records to one series for each code."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise

from envproto.codes import convert, describe, find
from envproto.codes.flags import is_normal
from envproto.codes.labels import meant_code
from envproto.record import Reading, Record
from envproto.statistics.methods import METHODS
from envproto.statistics.periods import SOURCE_KIND
from envproto.statistics.revisions import BACKFILLED, marked
from envproto.statistics.series import FAULT, LATE, LEFT_OUT, NORMAL, TOO_LITTLE, Calculation, Sample, Series, Spread

MARGIN = 4
"""Seconds on either side of a minute record in which a reading can show that none was missed at its ends."""
_LOUDEST = 200  # dB; more is a register that holds no level
_LARGEST = 1e30  # above any measurement, and low enough that no product overflows


def sources(calc: Calculation, records: Iterable[Record]) -> list[Record]:
    """The records that the period is made from, by time and then by arrival. What fills a gap comes last."""
    start, end = calc.period.start.timestamp(), calc.period.end.timestamp()

    def inside(record: Record) -> bool:
        first, last = span(calc, record)
        if calc.kind != "minute":
            return start <= first < last <= end
        return start < first <= end if METHODS[calc.options.method].end_stamped else start <= first < end

    chosen = [record for record in records if record.kind == SOURCE_KIND[calc.kind] and inside(record)]
    return sorted(
        chosen, key=lambda record: (span(calc, record)[0], marked(record, BACKFILLED), record.received, record.id)
    )


def neighbours(calc: Calculation, records: Iterable[Record]) -> list[Record]:
    """The readings about either end of a minute record."""
    ends = (calc.period.start.timestamp(), calc.period.end.timestamp()) if calc.kind == "minute" else ()
    return [r for r in records if r.kind == "realtime" and any(abs(r.time.timestamp() - end) <= MARGIN for end in ends)]


def collect(calc: Calculation, records: list[Record], near: list[Record]) -> dict[str, Series]:
    """The series by today's code, so `011` and `w01018` make one."""
    found: dict[str, list[tuple[Record, str]]] = defaultdict(list)
    for record in records:
        for key, reading in record.values.items():
            meant = meant_code(key, reading, record.st)
            row = find(meant)
            if "RS" in reading and "Rtd" not in reading:  # a switch input has a running time instead
                continue
            if calc.options.method == "noise" and meant == ("LA" if calc.kind == "minute" else "Leq"):
                found["LA"].append((record, key))
            elif (row and row.unit == "dB") or str(reading.get("unit")).startswith("dB"):
                if calc.options.method != "noise" or calc.kind == "minute":
                    calc.warn("noise-needs-energy-mean", key)
            elif "Rtd" in reading or "Avg" in reading or ("Flag" in reading and "Info" not in reading):
                found[calc.options.current(meant)].append((record, key))
    return {code: _series(calc, code, entries, near) for code, entries in found.items()}


def _series(calc: Calculation, code: str, entries: list[tuple[Record, str]], near: list[Record]) -> Series:
    units = [_unit(calc, record, key) for record, key in entries]
    last, spelling = entries[-1]
    name = str(last.values[spelling].get("name") or "") or None
    newest_unit = next(filter(None, reversed(units)), None)
    series = Series(
        key=spelling, code=code, name=name, unit=newest_unit, interval=calc.options.interval(code, spelling)
    )
    for (record, key), unit in zip(entries, units, strict=True):
        _add(calc, series, _sample(calc, series, record, key, unit))
    if calc.kind == "minute":
        give_slices(calc, series, near)
    return series


def _unit(calc: Calculation, record: Record, key: str) -> str | None:
    if unit := record.values[key].get("unit"):
        return str(unit)
    dialect = "ambient-air" if calc.options.method == "ambient-air" else record.dialect
    st = METHODS[calc.options.method].st
    is_renamed = calc.options.current(meant_code(key, record.values[key], record.st)) != calc.options.current(key)
    return None if is_renamed else describe(key, st, dialect).get("unit")


def span(calc: Calculation, record: Record) -> tuple[float, float]:
    """The Unix seconds from and to which a record holds."""
    time = record.time.timestamp()
    if calc.kind == "minute":
        return time, time
    if record.period:
        return record.period.start.timestamp(), record.period.end.timestamp()
    length = calc.options.minute_seconds if calc.kind == "hour" else 3600
    return (time - length, time) if METHODS[calc.options.method].end_stamped else (time, time + length)


def _sample(calc: Calculation, series: Series, record: Record, key: str, unit: str | None) -> Sample:
    start, end = span(calc, record)
    reading = record.values[key]
    flag = NORMAL if is_normal(reading.get("Flag"), record.dialect) else str(reading["Flag"])
    sample = Sample(time=start, seconds=end - start, flag=flag)
    if sample.flag != NORMAL and not _partly_valid(calc, record, key):
        return sample
    scale = convert(1, unit or "", series.unit or "")
    if scale is not None:
        sample.value = _spread(calc, reading, "", scale)
        sample.corrected = _spread(calc, reading, "Zs", scale)
    elif "Rtd" in reading or "Avg" in reading:
        calc.warn("mixed-units", series.key)
    if sample.value is None:
        sample.flag = FAULT if sample.flag == NORMAL else sample.flag
        sample.corrected = None
    elif calc.kind != "minute" and (total := number(reading.get("Cou"))) is not None:
        base = "m3" if series.is_flow else "kg"
        # Where the table has g or mg, a load that names no unit could be in that or in kg.
        usual = describe(series.code, METHODS[calc.options.method].st, None).get("cou_unit", base)
        if "cou_unit" in reading or usual == base:
            sample.total = convert(total, str(reading.get("cou_unit", base)), base)
    return sample


def _partly_valid(calc: Calculation, record: Record, key: str) -> bool:
    """Whether a flagged record's figures are usable: true of our own water minutes, which omit the bad readings.

    An instrument's own flagged figure is not, as it may be that of a calibration standard.
    """
    ours = any(marked(record, f"{warning}:{key}") for warning in (TOO_LITTLE, LEFT_OUT))
    return ours and calc.kind != "minute" and calc.options.method == "water"


def _spread(calc: Calculation, reading: Reading, prefix: str, scale: float) -> Spread | None:
    # The air draft's own examples send a minute's mean as Rtd.
    suffix = "Avg" if calc.kind != "minute" and f"{prefix}Avg" in reading else "Rtd"
    mean = number(reading.get(prefix + ("Data" if calc.kind != "minute" and "Data" in reading else suffix)))
    if mean is None or (calc.options.method == "noise" and reading.get("unit") == "dB" and abs(mean) > _LOUDEST):
        return None
    low, high = (number(reading.get(prefix + end)) if suffix == "Avg" else None for end in ("Min", "Max"))
    return Spread(*(scale * (mean if figure is None else figure) for figure in (low, mean, high)))


def number(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and abs(value) < _LARGEST else None


def _add(calc: Calculation, series: Series, sample: Sample) -> None:
    """No moment counts twice: of two for the same time the later arrival wins, and an overlap is left out."""
    last = series.samples[-1] if series.samples else None
    if last is None or (sample.time > last.time and sample.time >= last.time + last.seconds):
        series.samples.append(sample)
    elif sample != last:
        calc.warn("conflicting-values", series.key)
        if sample.time == last.time:
            series.samples[-1] = sample


def give_slices(calc: Calculation, series: Series, neighbours: list[Record]) -> None:
    """Gives each reading its time slice: up to the next one, but never across one that was missed.

    The last also takes the time before the first, so the second at which polling began does not matter.
    """
    times = [sample.time for sample in series.samples]
    near = [record.time.timestamp() for record in neighbours if series.key in record.values]
    late = series.interval * LATE
    gaps = [following - time for time, following in pairwise([*times, times[0] + calc.seconds])]
    for sample, gap in zip(series.samples, gaps, strict=True):
        sample.seconds = gap if gap < late else series.interval
    # Polls that fall on the period's ends may both be pushed out of it by jitter, though none was missed.
    if any(0 < times[0] - time < late for time in near) and any(0 < time - times[-1] < late for time in near):
        series.samples[-1].seconds = gaps[-1]
