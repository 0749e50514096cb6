"""Which reading a code means, whether it is valid, and which of its figures is judged."""

from collections.abc import Mapping

from envproto.codes.flags import is_normal
from envproto.codes.lookup import describe
from envproto.record import Reading


def find_reading(values: Mapping[str, Reading], code: str, st: str | None = None) -> str | None:
    """The key in `values` of the reading with this code as sent, today's code or name.

    Failing those, a legacy code or a word such as `COD` finds the reading that it stands for under this ST.
    """
    if code in values:
        return code
    for sent, reading in values.items():
        if code == reading.get("code") or code == reading.get("name"):
            return sent
    if name := describe(code, st, None).get("name"):
        return next((sent for sent, reading in values.items() if reading.get("name") == name), None)
    return None


def measured_value(reading: Reading, prefix: str = "") -> float | None:
    """The mean of a statistic, or else the instant value. None if it is missing or no number."""
    value = reading.get(prefix + "Avg")
    if value is None:
        value = reading.get(prefix + "Rtd")
    return None if isinstance(value, str) else value


def converted_value(reading: Reading) -> float | None:
    """The flue-gas value at the reference oxygen content, if there is one.

    A logger that does not convert may send a Zs of 0. No conversion turns another value into that.
    """
    if "ZsAvg" not in reading and "ZsRtd" not in reading:
        return None
    value = measured_value(reading, "Zs")
    return None if value == 0 and measured_value(reading) else value


def valid_value(reading: Reading, dialect: str | None) -> float | None:
    """What a limit applies to: the converted value, or else the measured one. None if it is flagged."""
    if not is_normal(reading.get("Flag"), dialect):
        return None
    if (converted := converted_value(reading)) is None:
        return measured_value(reading)
    return converted if is_normal(reading.get("ZsFlag"), dialect) else None


def is_valid(reading: Reading, dialect: str | None) -> bool:
    """Whether it has a number, and its flag is normal or absent. A load (`Cou`) alone is a number too."""
    if not is_normal(reading.get("Flag"), dialect):
        return False
    if converted_value(reading) is not None:
        return is_normal(reading.get("ZsFlag"), dialect)
    if "Avg" in reading or "Rtd" in reading:
        return measured_value(reading) is not None
    return isinstance(reading.get("Cou"), int | float)
