"""What the reader of each format gives: a table's lines, before its header is found."""

from collections.abc import Iterator
from typing import NamedTuple

MAX_CELLS = 10_000_000


class SheetError(ValueError):
    """A table that cannot be read. The message names the row, but quotes no cell, which may hold a password."""


class NumberText(str):
    """The text of a numeric cell."""


class Line(NamedTuple):
    """One row as text, numbered from 1. `fault` says why its cells cannot be trusted."""

    number: int
    cells: list[str]
    fault: str | None = None


def trim(cell: str) -> str:
    return cell.strip().strip("\0\u200b\ufeff")


def numbered(rows: list[list[str]]) -> Iterator[Line]:
    return (Line(number, cells) for number, cells in enumerate(rows, 1))
