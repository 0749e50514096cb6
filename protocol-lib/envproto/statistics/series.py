"""One code's values over a period, and the figures that every method takes from them."""

from bisect import bisect_right
from collections.abc import Iterable
from math import atan2, cos, degrees, fsum, hypot, radians, sin
from operator import attrgetter

import msgspec

from envproto.codes import convert
from envproto.record import Period
from envproto.statistics.options import Options
from envproto.statistics.periods import Statistic

NORMAL = "N"
FAULT = "D"
TOO_LITTLE = "too-little-data"
LEFT_OUT = "flagged-data-left-out"

LATE = 1.5
"""A reading this many intervals after the last one means that one was missed. Less is jitter."""


class Spread(msgspec.Struct, frozen=True, gc=False):
    """A minimum, a mean and a maximum."""

    low: float
    mean: float
    high: float


class Sample(msgspec.Struct, kw_only=True, gc=False):
    """A realtime reading, or one code of a minute or hour record. Its figures are set only if they are valid."""

    time: float
    seconds: float
    """How much of the period it stands for."""
    flag: str
    value: Spread | None = None
    corrected: Spread | None = None
    """To the reference oxygen content: the `Zs` figures."""
    total: float | None = None
    """`Cou`, in m3 for a flow and otherwise in kg."""

    def set(self, value: float | None) -> None:
        """Replaces a realtime value by one derived from it. None means that it could not be derived."""
        self.value = None if value is None else Spread(value, value, value)
        if value is None:
            self.flag, self.corrected = FAULT, None


class Series(msgspec.Struct, kw_only=True):
    """One code's samples in a period, in order of time."""

    key: str
    """The code as the station spells it."""
    code: str
    """Today's code."""
    name: str | None = None
    """From its newest reading, since the user may have named it."""
    unit: str | None
    interval: float
    samples: list[Sample] = []

    @property
    def is_flow(self) -> bool:
        return self.code in ("w00000", "a00000")

    def at(self, time: float) -> Sample | None:
        """The reading in force at `time`. Instruments are not all read in the same second."""
        sample = self.samples[max(bisect_right(self.samples, time, key=attrgetter("time")) - 1, 0)]
        return sample if -self.interval < time - sample.time < self.interval * LATE else None

    def scale(self, unit: str) -> float | None:
        """What to multiply its values by to have them in `unit`."""
        return convert(1, self.unit, unit) if self.unit else None


class Result(msgspec.Struct, kw_only=True):
    """One code's figures for the period."""

    series: Series
    flag: str
    value: Spread | None
    corrected: Spread | None = None
    total: float | None = None

    def set_mean(self, mean: float) -> None:
        if self.value:
            self.value = Spread(self.value.low, mean, self.value.high)


class Calculation(msgspec.Struct):
    """The period being summarised, and what was noticed on the way."""

    kind: Statistic
    period: Period
    options: Options
    warnings: set[str] = set()

    @property
    def seconds(self) -> float:
        return self.period.end.timestamp() - self.period.start.timestamp()

    def warn(self, what: str, code: str) -> None:
        self.warnings.add(f"{what}:{code}")


def spread(calc: Calculation, samples: Iterable[Sample], figure: str = "value") -> Spread | None:
    """The extremes and the arithmetic mean. Records of unequal length count by their length."""
    parts: list[tuple[Spread, float]] = [
        (part, 1 if calc.kind == "minute" else sample.seconds)
        for sample in samples
        if (part := getattr(sample, figure))
    ]
    if not parts:
        return None
    mean = weighted_mean([(part.mean, weight) for part, weight in parts])
    return Spread(min(part.low for part, _ in parts), mean, max(part.high for part, _ in parts))


def weighted_mean(pairs: list[tuple[float, float]]) -> float:
    return fsum(value * weight for value, weight in pairs) / fsum(weight for _, weight in pairs)


def total(samples: Iterable[Sample]) -> float | None:
    totals = [sample.total for sample in samples if sample.total is not None]
    return fsum(totals) if totals else None


def mean_direction(series: Series) -> float | None:
    """The mean of unit vectors, so that 350° and 10° give north. None if they cancel out."""
    angles = [radians(sample.value.mean) for sample in series.samples if sample.value]
    east, north = fsum(map(sin, angles)), fsum(map(cos, angles))
    return round(degrees(atan2(east, north)), 6) % 360 if hypot(east, north) > 1e-9 else None


def tidy(figure: float) -> float:
    """Nine significant digits: more than an instrument gives, and none of the float's noise."""
    return float(f"{figure:.9g}") + 0.0  # adding zero turns -0.0 into 0.0
