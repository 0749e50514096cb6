"""Shutdowns and maintenance, and the periods that they affect. Times are Unix milliseconds."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal, TypeAlias

import msgspec

from envproto.alarms.readings import find_reading
from envproto.record import Reading

WindowType: TypeAlias = Literal["shutdown", "maintenance"]


class Window(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """A time in which a plant was shut down, or its instruments were in maintenance. `end` is not part of it."""

    type: WindowType
    start: int
    end: int
    reason: str
    codes: tuple[str, ...] = ()
    """For maintenance, the codes that it concerns. By default all."""


class Spans:
    """The union of some windows."""

    def __init__(self, windows: Iterable[Window] = ()) -> None:
        self._starts: list[int] = []
        self._ends: list[int] = []
        for start, end in sorted((window.start, window.end) for window in windows):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], end)
            else:
                self._starts.append(start)
                self._ends.append(end)

    def __bool__(self) -> bool:
        return bool(self._starts)

    def share(self, start: int, end: int) -> float:
        """How much of a period it covers, from 0 to 1. A period of no length is an instant."""
        end, covered = max(end, start + 1), 0
        index = bisect_right(self._ends, start)
        while index < len(self._starts) and self._starts[index] < end:
            covered += min(end, self._ends[index]) - max(start, self._starts[index])
            index += 1
        return covered / (end - start)


class Windows:
    """One station's windows."""

    def __init__(self, windows: Iterable[Window] = ()) -> None:
        self.all = list(windows)
        self._shutdowns = Spans(window for window in self.all if window.type == "shutdown")
        self._maintenance: dict[str | None, list[Window]] = defaultdict(list)
        for window in self.all:
            if window.type == "maintenance":
                for code in window.codes or [None]:
                    self._maintenance[code].append(window)
        self._by_codes: dict[tuple[str, ...], Spans] = {}

    def is_shut_down(self, start: int, end: int) -> bool:
        """Only if throughout: a plant that ran for part of an hour owes that hour."""
        return bool(self._shutdowns) and self._shutdowns.share(start, end) == 1

    def in_maintenance(self, start: int, end: int, reading: Mapping[str, Reading], st: str | None) -> bool:
        """Whether under three quarters of the period is left, as a valid hour needs 45 minutes.

        `reading` holds one reading, under its code as sent.
        """
        if not self._maintenance:
            return False
        codes = tuple(code for code in self._maintenance if code and find_reading(reading, code, st))
        if codes not in self._by_codes:
            self._by_codes[codes] = Spans(each for code in (None, *codes) for each in self._maintenance.get(code, ()))
        return self._by_codes[codes].share(start, end) > 1 / 4
