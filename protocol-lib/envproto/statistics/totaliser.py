"""A minute record's volume from the flow meter's counter: the note to HJ 212-2017 D.1.1.1."""

from collections.abc import Iterable
from itertools import pairwise

from envproto.codes import convert
from envproto.codes.flags import is_normal
from envproto.codes.labels import meant_code
from envproto.record import Record
from envproto.statistics.collect import number
from envproto.statistics.options import Options
from envproto.statistics.series import FAULT, LATE, NORMAL, Calculation, Sample, Series

FLOW = "w00000"
_NEAR_ROLLOVER = 0.01
"""A fall is a roll-over only if that makes the step less than this share of the counter's range."""
_JUMP_FACTOR, _JUMP_M3 = 10, 10
"""A step is a jump if it is above so many times the flow's volume, plus what a coarse counter may add at once."""


def counter(record: Record, options: Options) -> float | None:
    """The record's valid totaliser reading, in m3."""
    code = options.totaliser_code
    return _valid(record, options, code, "m3") if code else None


def steps(calc: Calculation, found: dict[str, Series], records: Iterable[Record]) -> list[Sample]:
    """The volume that has passed up to each valid totaliser reading in the period, since the one before it.

    A period runs from the last reading before it to its own last, so no volume is lost or counted twice.
    """
    totaliser = found.get(calc.options.totaliser_code or "")
    if totaliser is None:
        return []
    scale = convert(1, totaliser.unit or "m3", "m3")
    if scale is None:
        calc.warn("unusable-unit", totaliser.key)
        return []
    counts = [(each.time, each.value.mean * scale) for each in totaliser.samples if each.value]
    if not counts:
        return []
    flow, made = found.get(FLOW), []
    if before := _before(calc, records):
        counts.insert(0, before)
    else:
        time = counts[0][0]
        rate = _rate(flow, time)
        made.append(_step(time, totaliser.interval, None if rate is None else rate * totaliser.interval))
    rollover = (calc.options.totaliser_rollover or 0) * scale
    for (since, first), (time, last) in pairwise(counts):
        seconds, volume = time - since, last - first
        rates = [rate for at in (since, time) if (rate := _rate(flow, at)) is not None]
        by_flow = seconds * sum(rates) / len(rates) if rates else 0
        if volume < 0 <= volume + rollover < rollover * _NEAR_ROLLOVER:
            volume += rollover
        # Across a gap the flow may have been anything, so it is no check on the counter.
        jumped = rates and seconds < totaliser.interval * LATE and volume > _JUMP_FACTOR * by_flow + _JUMP_M3
        if volume < 0 or jumped:
            calc.warn("totaliser-reset", totaliser.key)
            made.append(_step(time, seconds, by_flow if rates else None))
        else:
            made.append(_step(time, seconds, volume))
    return made


def _step(time: float, seconds: float, volume: float | None) -> Sample:
    """Without a volume, neither the counter nor the flow tells what passed."""
    return Sample(time=time, seconds=seconds, flag=FAULT if volume is None else NORMAL, total=volume)


def _rate(flow: Series | None, time: float) -> float | None:
    """In m3/s."""
    sample, scale = (flow.at(time), flow.scale("m3/s")) if flow else (None, None)
    return max(sample.value.mean * scale, 0) if sample and sample.value and scale else None


def _before(calc: Calculation, records: Iterable[Record]) -> tuple[float, float] | None:
    """The time and count of the last valid reading before the period, unless the flow has stood in for it since."""
    earlier = [each for each in records if each.kind == "realtime" and each.time < calc.period.start]
    previous_start, flow_was_read = calc.period.start.timestamp() - calc.seconds, False
    for record in sorted(earlier, key=lambda each: (each.time, each.received), reverse=True):
        time = record.time.timestamp()
        if (count := counter(record, calc.options)) is not None:
            return None if flow_was_read and time < previous_start else (time, count)
        flow_was_read |= _valid(record, calc.options, FLOW, "m3/s") is not None
    return None


def _valid(record: Record, options: Options, code: str, unit: str) -> float | None:
    for key, reading in record.values.items():
        if options.current(meant_code(key, reading, record.st)) == code:
            value = number(reading.get("Rtd"))
            if value is not None and is_normal(reading.get("Flag"), record.dialect):
                return convert(value, str(reading.get("unit", unit)), unit)
    return None
