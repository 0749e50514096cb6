"""Points, and the register numbers that manuals give them."""

import math
import struct
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Literal, Self, TypeAlias, TypeGuard

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from envproto.modbus.words import NUMBERS, Order, Type, text_order, to_bytes, to_number, to_text, to_words

Table: TypeAlias = Literal["coil", "discrete", "input", "holding"]
Group: TypeAlias = Literal["realtime", "status", "minute", "hour", "day", "qc", "identity", "setting", "control"]
Value: TypeAlias = int | float | str | None

BIT_TABLES = ("coil", "discrete")
MAX_POWER = 18
"""A scale register beyond this, either way, holds no power of ten. SunSpec puts 0x8000 there for "none"."""
_DIGITS: dict[int, Table] = {0: "coil", 1: "discrete", 3: "input", 4: "holding"}
_LIVE_LOOP = (3.6, 21)  # mA; outside this a transmitter signals its own failure, or the wire is cut
_Word: TypeAlias = Annotated[str, Meta(min_length=1, max_length=64)]


def locate(register: int) -> tuple[Table, int]:
    """The table and wire address of a register number as manuals print it, with five digits or six."""
    digit, number = divmod(register, 100_000 if register >= 100_000 else 10_000)
    if digit not in _DIGITS or not 1 <= number <= 65536:
        raise ValueError(
            f"register {register} is not a number such as 40001 (holding), 30001 (input), 10001 (discrete) "
            "or 1 (coil); for an address as it goes on the wire, give table and address"
        )
    return _DIGITS[digit], number - 1


def manual_number(table: Table, address: int) -> str:
    digit = next(digit for digit, name in _DIGITS.items() if name == table)
    return f"{digit}{address + 1:04}"


class Point(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    """One value in an instrument's memory, and how it is read and written."""

    code: _Word
    suffix: _Word = "Rtd"
    group: Group = "realtime"
    """`realtime` and `status` are polled, `control` is only written, and the rest are read on request."""
    register: int | None = None
    table: Table | None = None
    address: Annotated[int, Meta(ge=0, le=65535)] | None = None
    type: Type | None = None
    order: Order = "ABCD"
    length: Annotated[int, Meta(ge=1, le=123)] | None = None
    """Registers of a string."""
    bit: Annotated[int, Meta(ge=0, le=15)] | None = None
    scale: float = 1
    offset: float = 0
    scale_register: int | None = None
    """The register that holds a signed power of ten, by which the raw value is multiplied."""
    scale_address: Annotated[int, Meta(ge=0, le=65535)] | None = None
    """The same as a wire address, in the point's own table."""
    at_4ma: float | None = None
    at_20ma: float | None = None
    raw_4ma: float = 4
    raw_20ma: float = 20
    missing: int | float | None = None
    labels: Annotated[dict[str, _Word], Meta(max_length=256)] = {}
    """Text by raw value; `*` stands for any other."""
    unit: _Word | None = None
    optional: bool = False
    """An instrument that refuses this address is not at fault."""
    writable: bool = False
    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        table, address = self.place
        numbers = (self.scale, self.offset, self.at_4ma, self.at_20ma, self.raw_4ma, self.raw_20ma, self.min, self.max)
        analogue = (self.at_4ma, self.at_20ma) != (None, None)
        scaled = (self.scale, self.offset) != (1, 0) or self.exponent is not None
        faults = {
            f"a {table} holds one bit; for a register write a number such as 40001, or give table and address": (
                table in BIT_TABLES and (self.form != "bit" or self.bit is not None)
            ),
            'bit (0 to 15) and type = "bit" go together in a register': (
                table not in BIT_TABLES and (self.form == "bit") != (self.bit is not None)
            ),
            'length (in registers) and type = "string" go together': (self.form == "string") != bool(self.length),
            "it ends beyond address 65535": address + self.size > 65536,
            "its numbers must be finite": not all(math.isfinite(number or 0) for number in numbers),
            "its scale register is one of its own registers": self.exponent is not None
            and self.exponent.place[0] == table
            and 0 <= self.exponent.place[1] - address < self.size,
            "scale must not be 0": self.scale == 0,
            "give both at_4ma and at_20ma, and make them differ": (
                analogue and (None in (self.at_4ma, self.at_20ma) or self.at_4ma == self.at_20ma)
            ),
            "raw_4ma and raw_20ma must differ": self.raw_4ma == self.raw_20ma,
            "raw_4ma and raw_20ma need at_4ma and at_20ma": not analogue and (self.raw_4ma, self.raw_20ma) != (4, 20),
            "give one of scale and offset, a 4-20 mA range, or labels": analogue + scaled + bool(self.labels) > 1,
            "only a number can be scaled or have a missing marker": (
                self.form not in NUMBERS and (analogue or scaled or self.missing is not None)
            ),
            'a Flag needs labels, such as { 0 = "N", 1 = "D" }': (
                self.suffix == "Flag" and not self.labels and self.form != "string"
            ),
            'code "*" is only for suffix = "Flag"': self.code == "*" and self.suffix != "Flag",
            "code, name and unit cannot be suffixes": self.suffix in ("code", "name", "unit"),
            f"the {table} table cannot be written": self.writable and table in ("input", "discrete"),
            "min is above max": self.min is not None and self.max is not None and self.min > self.max,
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        _ = self._marker, self._labels  # they refuse what does not fit the type

    @cached_property
    def name(self) -> str:
        """What commands call it: `011`, `011-Flag`, `hour.011-Avg`."""
        group = f"{self.group}." if self.group in ("minute", "hour", "day") else ""
        return group + self.code + ("" if self.suffix == "Rtd" else f"-{self.suffix}")

    @cached_property
    def place(self) -> tuple[Table, int]:
        if self.register is not None and self.table is None and self.address is None:
            return locate(self.register)
        if self.register is None and self.table is not None and self.address is not None:
            return self.table, self.address
        raise ValueError("give either register (40001 is holding address 0), or both table and address")

    @cached_property
    def form(self) -> Type:
        return self.type or ("bit" if self.place[0] in BIT_TABLES or self.bit is not None else "uint16")

    @cached_property
    def size(self) -> int:
        """How many addresses it takes."""
        return NUMBERS[self.form].size // 2 if self.form in NUMBERS else self.length or 1

    @cached_property
    def exponent(self) -> "Point | None":
        """Its scale register, as a point. Points that share the register get equal ones."""
        if self.scale_register is None and self.scale_address is None:
            return None
        table, address = self._scale_place()
        if table in BIT_TABLES:
            raise ValueError("only a number can be scaled")
        order = text_order(self.order)
        return Point(code=f"{table} {address} {order}", table=table, address=address, type="int16", order=order)

    def moved(self, registers: int, code: str, scale_registers: int = 0) -> Self:
        """The same kind of value, further on. Its scale register moves by `scale_registers`."""
        table, address = self.place
        scale = None
        if self.exponent:
            scale_table, scale_address = self.exponent.place
            scale = int(manual_number(scale_table, scale_address + scale_registers))
        place = {"register": None, "table": table, "address": address + registers}
        return replace(self, code=code, **place, scale_register=scale, scale_address=None)

    def decode(self, words: Sequence[int], power: Value = None) -> Value:
        """`power` is the value of its `exponent`, if it has one.

        None for the missing marker, NaN, infinity, a BCD digit above 9, a dead current loop and an unusable power.
        """
        if self.form == "string":
            return to_text(to_bytes(words, text_order(self.order)))
        if self.form == "bit":
            word = words[0] if self.bit is None else int.from_bytes(to_bytes(words, self.order)) >> self.bit
            raw: int | float = word & 1
        else:
            data = to_bytes(words, self.order)
            raw = to_number(data, self.form)
            if data == self._marker or not math.isfinite(raw):
                return None
        if self.labels:
            return self._labels.get(raw, self.labels.get("*", raw))
        if self.exponent:
            return self._measured(_exact(raw).scaleb(power)) if _is_power(power) else None
        return raw if self._line is None else self._measured(_exact(raw))

    def coerce(self, given: object) -> Value:
        """A value as a user gives it. `true` and `false` are 1 and 0, unless the point holds text or labels."""
        if self.form != "string" and not self.labels and str(given).lower() in ("true", "false"):
            return int(str(given).lower() == "true")
        return given if isinstance(given, int | float) else str(given)

    def check(self, value: Value) -> None:
        """Raises ValueError if the value cannot be written, as far as that is known without the instrument."""
        if self.exponent:
            self._raw(value)
        else:
            self.encode(value)

    def encode(self, value: Value, word: int = 0, power: Value = None) -> list[int]:
        """The registers that hold `value`. A bit is set within `word`. Raises ValueError if it does not fit."""
        if self.form == "string":
            data = str(value).encode()
            if len(data) > 2 * self.size:
                raise ValueError(f"{self.name} holds at most {2 * self.size} bytes")
            return to_words(data.ljust(2 * self.size, b"\0"), text_order(self.order))
        raw = self._raw(value)
        if self.form == "bit":
            if raw not in (0, 1):
                raise ValueError(f"{self.name} takes 0 or 1")
            mask = 1 if self.bit is None else to_words((1 << self.bit).to_bytes(2), self.order)[0]
            return [word | mask if raw else word & ~mask]
        whole = not self.form.startswith("float")
        step, slack = abs(self.scale), 1e-6
        if self.exponent:
            if not _is_power(power):
                raise ValueError(f"the scale register of {self.name} holds {power}, which is no power of ten")
            raw, step, slack = raw.scaleb(-power), step * 10.0**power, slack / 10 ** max(power, 0)
        if whole and self.at_4ma is None and abs(raw - round(raw)) > slack:
            raise ValueError(f"{self.name} goes in steps of {step:g}, so it cannot hold {value}")
        try:
            return to_words(NUMBERS[self.form].pack(round(raw) if whole else float(raw)), self.order)
        except (struct.error, OverflowError):
            raise ValueError(f"{value} does not fit {self.name}, which is a {self.form}") from None

    def blank(self) -> list[int]:
        """The registers that say there is no value: its marker, or else all ones, which in a float is NaN."""
        return to_words(self._marker or b"\xff\xff" * self.size, self.order)

    def over_range(self, value: Value) -> bool:
        """Whether an analogue reading is beyond the top of its range."""
        if self.at_4ma is None or self.at_20ma is None or not isinstance(value, float):
            return False
        return value > max(self.at_4ma, self.at_20ma)

    def _scale_place(self) -> tuple[Table, int]:
        if self.scale_register is None:
            assert self.scale_address is not None
            return self.place[0], self.scale_address
        if self.scale_address is not None:
            raise ValueError("give scale_register or scale_address, not both")
        with suppress(ValueError):
            if (place := locate(self.scale_register))[0] not in BIT_TABLES:
                return place
        raise ValueError(
            f"scale_register {self.scale_register} is not a number such as 40003 (holding) or 30003 (input); "
            "for an address as it goes on the wire, give scale_address"
        )

    def _measured(self, raw: Decimal) -> float | None:
        if self.at_4ma is not None:
            current = 4 + 16 * (float(raw) - self.raw_4ma) / (self.raw_20ma - self.raw_4ma)
            if not _LIVE_LOOP[0] < round(current, 6) < _LIVE_LOOP[1]:
                return None
        slope, intercept = self._line or (1, 0)
        value = float(raw * slope + intercept)
        if self.at_4ma is not None:
            value = round(value, 9) or 0.0  # removes the rounding error of a non-terminating slope
        return value if math.isfinite(value) else None

    def _raw(self, value: Value) -> Decimal:
        labelled = {label: raw for raw, label in reversed(self._labels.items())}
        try:
            number = _exact(labelled.get(str(value), value))
        except ArithmeticError:
            number = Decimal("nan")
        if self.labels and not (number.is_finite() and number in self._labels):
            raise ValueError(f"{self.name} takes one of {', '.join(reversed(labelled))}")
        if not number.is_finite() or not math.isfinite(number):
            raise ValueError(f"{self.name} takes a finite number")
        ends = sorted(end for end in (self.at_4ma, self.at_20ma) if end is not None) or [-math.inf, math.inf]
        low, high = ends[0] if self.min is None else self.min, ends[1] if self.max is None else self.max
        if not low <= float(number) <= high:
            raise ValueError(f"{value} is outside the range of {self.name}, {low:g} to {high:g}")
        return number if self._line is None else (number - self._line[1]) / self._line[0]

    @cached_property
    def _line(self) -> tuple[Decimal, Decimal] | None:
        """Slope and intercept, as decimals so that 123 × 0.1 is 12.3."""
        if self.at_4ma is None:
            return None if (self.scale, self.offset) == (1, 0) else (_exact(self.scale), _exact(self.offset))
        slope = (_exact(self.at_20ma) - _exact(self.at_4ma)) / (_exact(self.raw_20ma) - _exact(self.raw_4ma))
        return slope, _exact(self.at_4ma) - slope * _exact(self.raw_4ma)

    @cached_property
    def _marker(self) -> bytes | None:
        """The bytes of `missing`. An integer outside the type's range, as 0x8000 for an int16, is a bit pattern."""
        if self.missing is None:
            return None
        try:
            if self.form.startswith("float"):
                return NUMBERS[self.form].pack(self.missing)
            if self.missing == int(self.missing):
                with suppress(struct.error, OverflowError):
                    return NUMBERS[self.form].pack(int(self.missing))
                return int(self.missing).to_bytes(2 * self.size, signed=self.missing < 0)
        except (OverflowError, ValueError, struct.error):
            pass
        raise ValueError(f"missing = {self.missing} does not fit a {self.form}")

    @cached_property
    def _labels(self) -> dict[int | float, str]:
        try:
            return {int(raw, 16 if "x" in raw else 10): text for raw, text in self.labels.items() if raw != "*"}
        except ValueError:
            raise ValueError('the keys of labels are whole numbers, or "*" for any other') from None


def _is_power(power: Value) -> TypeGuard[int]:
    return isinstance(power, int) and abs(power) <= MAX_POWER


def _exact(number: object) -> Decimal:
    return Decimal(str(number))
