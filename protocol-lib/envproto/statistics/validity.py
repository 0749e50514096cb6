"""A period's flag: HJ 212-2017 tables C.16 to C.18 and App. D, and the air draft's 5.2.1."""

from collections import Counter
from collections.abc import Iterable
from math import fsum

from envproto.codes.flags import LOST
from envproto.statistics.methods import METHODS
from envproto.statistics.series import FAULT, LEFT_OUT, NORMAL, TOO_LITTLE, Calculation, Result, Sample, Series, spread

_TOO_FEW_AMBIENT = "H"
_HOURS_IN_A_VALID_DAY = 20


def judge(calc: Calculation, series: Series) -> Result:
    """The flag, with the extremes and the arithmetic mean of the valid values."""
    return Result(series=series, flag=_flag(calc, series), value=spread(calc, series.samples))


def enough(calc: Calculation, series: Series, samples: Iterable[Sample]) -> bool:
    """Whether these of a series' samples cover as much of the period as the method asks."""
    slices = [sample.seconds for sample in samples]
    covered = fsum(slices)
    if calc.kind == "day" and calc.options.method != "water":
        return covered >= _HOURS_IN_A_VALID_DAY * 3600
    due = calc.seconds
    if calc.kind == "minute":  # in whole readings, so that jitter decides nothing
        covered, due = round(covered / series.interval), int(due / series.interval + 1e-9)
        if max(covered, len(slices)) < (calc.options.min_readings or 0) * calc.seconds / 60:  # formula 23
            return False
    return 100 * covered >= due * (calc.options.valid_percent or METHODS[calc.options.method].valid_percent)


def _flag(calc: Calculation, series: Series) -> str:
    normal = [sample for sample in series.samples if sample.flag == NORMAL]
    others = Counter(sample.flag for sample in series.samples if sample.flag != NORMAL)
    commonest = others.most_common(1)[0][0] if others else None  # the earliest wins a tie
    # A poll that got no answer is a missed one, which a lower `valid_percent` may allow.
    only_missed = calc.kind == "minute" and others.keys() <= set(LOST) and (calc.options.valid_percent or 100) < 100
    if calc.options.method == "water" and commonest and not (only_missed and enough(calc, series, normal)):
        if any(sample.value for sample in series.samples):
            calc.warn(LEFT_OUT, series.key)
        return commonest
    if enough(calc, series, normal):
        return NORMAL
    calc.warn(TOO_LITTLE, series.key)
    if calc.options.method == "ambient-air":
        return commonest if commonest and not normal else _TOO_FEW_AMBIENT
    # A stack that was shut down or in maintenance throughout has no instrument fault.
    return commonest if commonest and not normal and len(others) == 1 else FAULT
