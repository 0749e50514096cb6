"""Reads the lines of a CSV file, whose separator is not known."""

import csv
import io
from collections import deque
from collections.abc import Iterator
from itertools import islice

from envbridge.files.lines import Line, SheetError, trim
from envbridge.files.text import UNDECODABLE
from envbridge.files.workbook import EXCEL_COLUMNS

MAX_ROW_LINES = 100
"""The lines of text that one row may span, through line breaks in quotes."""
_STRAY_QUOTE = "a quote is not closed where its cell ends; close it, or take it out"
NOT_TEXT = "holds bytes that are not text in the file's encoding; type it again, or state the encoding"
_LOST_BAR = "has fewer cells than the header, and half a GBK character may have taken a | with it; give it every cell"


def csv_tables(text: str) -> list[tuple[str, Iterator[Line]]]:
    """The text read with each separator. The caller keeps the one whose header names the most columns."""
    data = text.encode("utf-8", "surrogatepass")  # to share: each StringIO would hold 4 bytes a character
    return [(mark, _csv_lines(data, mark)) for mark in ",;\t|" if mark == "," or mark in text[:65_536]]


def _text_lines(data: bytes, separator: str) -> Iterator[str]:
    for number, line in enumerate(io.TextIOWrapper(io.BytesIO(data), "utf-8", "surrogatepass", newline=""), 1):
        if line.count(separator) >= EXCEL_COLUMNS:
            raise SheetError(f"line {number}: more than {EXCEL_COLUMNS:,} cells; put each row on a line of its own")
        yield line


def _csv_lines(data: bytes, separator: str) -> Iterator[Line]:
    """A row that cannot be read comes with its fault, and reading goes on at the next line."""
    source = _text_lines(data, separator)
    window = deque(islice(source, MAX_ROW_LINES))
    number = widest = 0
    while window:
        reader = csv.reader(window, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            cells, used = next(reader), reader.line_num
            # Two stray quotes are valid CSV, and would hide the rows between them in one cell.
            if used > 1 and sum(line.count(separator) >= max(len(cells) - 1, 1) for line in islice(window, used)) > 1:
                raise csv.Error(_STRAY_QUOTE)
            fault = NOT_TEXT if UNDECODABLE in "".join(cells) else None
            # In GBK a bar can be a character's second byte, so a truncated character shifts the columns.
            if separator == "|" and len(cells) < widest and b"|" in "".join(cells).encode("gb18030", "ignore"):
                fault = _LOST_BAR
            widest = max(widest, len(cells))
        except csv.Error as error:
            quote_at_fault = '"' in window[0] and len(window[0]) <= csv.field_size_limit()
            cells, used, fault = window[0].split(separator), 1, _STRAY_QUOTE if quote_at_fault else str(error)
        for _ in range(used):
            window.popleft()
        window += islice(source, used)
        number += 1
        yield Line(number, [_csv_text(cell) for cell in cells], fault)


def _csv_text(cell: str) -> str:
    """`="0123"` is how a CSV file keeps Excel from reading a number."""
    cell = cell.strip().replace(UNDECODABLE, "\ufffd")
    return trim(cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell)
