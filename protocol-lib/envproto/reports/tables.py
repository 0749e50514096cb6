"""Day and month tables of concentrations, flows and loads. Times are Unix milliseconds."""

from collections.abc import Mapping, Sequence
from itertools import chain, pairwise
from math import fsum
from typing import Annotated, Literal, TypeAlias

import msgspec
from msgspec import Meta

from envproto.alarms.limits import Limit, compare
from envproto.alarms.readings import converted_value, find_reading, is_valid, measured_value
from envproto.codes import convert
from envproto.codes.codebook import Codebook
from envproto.record import Reading, Record
from envproto.reports.rates import measured_code
from envproto.reports.windows import Windows

Figure: TypeAlias = Literal["value", "converted", "load"]
FIGURES: tuple[Figure, ...] = ("value", "converted", "load")
WATER_FLOW = "w00000"
FLOWS = (WATER_FLOW, "a00000")
_NO_MEAN = ("ph", "wind_direction")  # a logarithm and an angle
_HOURS_OF_A_VALID_DAY = 20
_LARGEST = 1e30  # above any measurement, and low enough that no sum overflows


class Cell(msgspec.Struct, kw_only=True, gc=False):
    """One figure of one hour or day."""

    value: float | None
    valid: bool = True
    flag: Annotated[str | None, Meta(description="As the station sent it")] = None
    maintenance: Annotated[bool, Meta(description="A maintenance window makes it invalid")] = False
    exceeded: Annotated[bool, Meta(description="It is beyond the column's `limit`")] = False
    exceeded_hours: Annotated[int, Meta(description="In a month: the day's hours beyond an hourly limit")] = 0
    from_hours: Annotated[int | None, Meta(description="In a month: made from so many valid hours")] = None
    range: Annotated[list[float], Meta(description="For such a day's pH, which has no mean: min and max")] = []


class Column(msgspec.Struct, kw_only=True):
    """One figure of one code, all in one unit. The statistics are of its valid cells."""

    code: str
    device: str | None
    name: str | None
    chinese: str | None
    figure: Annotated[Figure, Meta(description="The mean, the mean at reference oxygen, or the mass or volume")]
    unit: str | None
    limit: Limit | None = None
    warnings: Annotated[list[str], Meta(description="`unit-unknown` or `unit-mismatch`, as for an alarm")] = []
    count: int = 0
    min: float | None = None
    max: float | None = None
    mean: float | None = None
    weighted_mean: Annotated[float | None, Meta(description="In wastewater, by each row's volume")] = None
    total: Annotated[float | None, Meta(description="Of a load")] = None
    exceedances: int = 0
    cells: Annotated[list[Cell | None], Meta(description="One for each row; null where nothing came")] = []


class Table:
    """Collects one station's hours or days. Row n lasts from `edges[n]` to `edges[n + 1]`."""

    def __init__(
        self, kind: str, edges: Sequence[int], limits: Mapping[str, Limit], windows: Windows, codebook: Codebook
    ) -> None:
        self.periods = list(pairwise(edges))
        self.st: str | None = None
        self.dialect: str | None = None
        self.width = 0
        """How many columns it has."""
        self._limits = {code: limit for code, limit in limits.items() if limit.kind == kind}
        self._windows = windows
        self._codebook = codebook
        self._columns: dict[tuple[str, str | None], list[Column]] = {}

    def add(self, row: int, record: Record) -> None:
        """A later record's reading replaces that of an earlier one."""
        self.st, self.dialect = record.st or self.st, record.dialect or self.dialect
        limits = [(find_reading(record.values, code, record.st), limit) for code, limit in self._limits.items()]
        for sent, reading in record.values.items():
            if code := measured_code(sent, reading, record.st):
                for column in self._columns.get((code, record.device), ()):
                    column.cells[row] = None
                self._add_reading(row, record, sent, code, [limit for key, limit in limits if key == sent])

    def _add_reading(self, row: int, record: Record, sent: str, code: str, limits: list[Limit]) -> None:
        reading = record.values[sent]
        maintenance = self._windows.in_maintenance(*self.periods[row], {sent: reading}, record.st)
        valid = is_valid(reading, record.dialect) and not maintenance
        known = self._codebook.meaning(sent, record.st, record.dialect).row
        figures = _figures(reading)
        for figure, (value, unit) in figures.items():
            name, chinese = _text(reading.get("name")), known.chinese if known else None
            column = self._column(
                Column(code=code, device=record.device, name=name, chinese=chinese, figure=figure, unit=unit)
            )
            cell = column.cells[row] = Cell(
                value=_in_unit(value, unit, column),
                valid=valid and value is not None,
                flag=_text(reading.get("Flag")),
                maintenance=maintenance,
            )
            if figure == ("converted" if "converted" in figures else "value"):
                for limit in limits:
                    _judge(column, cell, reading, limit, record.dialect)

    def add_hours(self, row: int, hours: Sequence[Column], hour_interval: int) -> None:
        """For a month, after its day records: notes a day's exceedances, and fills in what has no day record."""
        sent = {key for key, columns in self._columns.items() if any(column.cells[row] for column in columns)}
        converted = {(hour.code, hour.device) for hour in hours if hour.figure == "converted" and hour.count}
        for hour in hours:
            key = (hour.code, hour.device)
            value = next((each for each in (hour.total, hour.weighted_mean, hour.mean) if each is not None), None)
            if key in sent and not hour.exceedances:
                continue
            column = self._column(hour)
            column.warnings += [each for each in hour.warnings if each not in column.warnings]
            cell = column.cells[row] = column.cells[row] or Cell(value=None, valid=False)
            cell.exceeded_hours += hour.exceedances
            if key not in sent:
                least = 1 if hour.figure == "load" else _HOURS_OF_A_VALID_DAY  # what was emitted counts in any case
                cell.value, cell.from_hours = _in_unit(value, hour.unit, column), hour.count
                cell.valid = hour.count * hour_interval >= least
                if hour.name == "ph" and hour.min is not None and hour.max is not None:
                    cell.range = [hour.min, hour.max]
                if cell.valid and hour.figure == ("converted" if key in converted else "value"):
                    reading: Reading = {"Avg": value, "unit": hour.unit, "name": hour.name}
                    for code, limit in self._limits.items():
                        if find_reading({hour.code: reading}, code, self.st):
                            _judge(column, cell, reading, limit, None)

    def _column(self, like: Column) -> Column:
        """A unit that cannot be converted gets a column of its own, so that it is never added to another."""
        columns = self._columns.setdefault((like.code, like.device), [])
        for column in columns:
            convertible = column.unit and like.unit and convert(1, like.unit, column.unit)
            if column.figure == like.figure and (column.unit == like.unit or convertible):
                return column
        labels = {key: getattr(like, key) for key in ("code", "device", "name", "chinese", "figure", "unit")}
        columns.append(Column(**labels, cells=[None] * len(self.periods)))
        self.width += 1
        return columns[-1]

    def columns(self) -> list[Column]:
        """With their statistics, in the order of the forms: pollutants, the flow, and then other parameters."""
        groups = sorted(self._columns.values(), key=_rank)
        columns = [each for group in groups for each in sorted(group, key=lambda c: FIGURES.index(c.figure))]
        volumes = [column for column in columns if (column.code, column.figure) == (WATER_FLOW, "load")]
        for column in columns:
            _sum_up(column, _valid_values(volumes[0]) if len(volumes) == 1 else {})
        return [column for column in columns if any(column.cells)]


def _figures(reading: Reading) -> dict[Figure, tuple[float | None, str | None]]:
    """Those that the reading has, each with its unit."""
    unit, load = _text(reading.get("unit")), reading.get("Cou")
    figures: dict[Figure, tuple[float | None, str | None]] = {}
    if "Avg" in reading or "Rtd" in reading or load is None:
        figures["value"] = (_number(measured_value(reading)), unit)
    if (converted := converted_value(reading)) is not None:
        figures["converted"] = (_number(converted), unit)
    if load is not None:
        figures["load"] = (_number(load), _text(reading.get("cou_unit")))
    return figures


def _number(value: object) -> float | None:
    return value if isinstance(value, int | float) and abs(value) < _LARGEST else None


def _text(value: object) -> str | None:
    return None if value in (None, "") else str(value)


def _in_unit(value: float | None, unit: str | None, column: Column) -> float | None:
    return convert(value, unit, column.unit) if value is not None and unit and column.unit else value


def _judge(column: Column, cell: Cell, reading: Reading, limit: Limit, dialect: str | None) -> None:
    """As the alarms do. So a window, which anyone may enter afterwards, hides no exceedance."""
    column.limit = limit
    if comparison := compare(reading, limit, dialect):
        cell.exceeded |= comparison.exceeded
        if comparison.warning and comparison.warning not in column.warnings:
            column.warnings.append(comparison.warning)


def _rank(group: list[Column]) -> int:
    if group[0].code in FLOWS:
        return 1
    return 0 if any(column.figure != "value" or column.limit for column in group) else 2


def _valid_values(column: Column) -> dict[int, float]:
    return {row: cell.value for row, cell in enumerate(column.cells) if cell and cell.valid and cell.value is not None}


def _sum_up(column: Column, volumes: Mapping[int, float]) -> None:
    values = _valid_values(column)
    ranges = [cell.range for cell in column.cells if cell and cell.valid and cell.range]
    column.count = len(values) + len(ranges)
    column.exceedances = sum(cell.exceeded for cell in column.cells if cell)
    extremes, total = [*values.values(), *chain(*ranges)], fsum(values.values())
    column.min, column.max = min(extremes, default=None), max(extremes, default=None)
    if not values:
        return
    if column.name not in _NO_MEAN:
        column.mean = _tidy(total / len(values))
    if column.figure == "load":
        column.total = _tidy(total)
    elif convert(1, column.unit or "", "mg/L") and all(volumes.get(row, -1) >= 0 for row in values):
        volume = fsum(volumes[row] for row in values)
        if volume > 0:
            column.weighted_mean = _tidy(fsum(value * volumes[row] for row, value in values.items()) / volume)


def _tidy(figure: float) -> float:
    """Without the float's noise, so that a mean at its limit is within it."""
    return float(f"{figure:.12g}")
