"""Reads the lines of each visible sheet of an XLSX or XLS workbook."""

from collections.abc import Iterator
from typing import Any

from envbridge.files.lines import MAX_CELLS, Line, NumberText, SheetError, numbered, trim
from envbridge.files.workbook import TooLarge, open_workbook

MAX_UNPACKED = 128 * 2**20
EXCEL_DIGITS = 15


def xlsx_tables(data: bytes) -> list[tuple[str, Iterator[Line]]]:
    try:
        book = open_workbook(data, MAX_UNPACKED, MAX_CELLS)
        return [(sheet.title, _xlsx_lines(sheet)) for sheet in book.worksheets if sheet.sheet_state == "visible"]
    except TooLarge as error:
        raise SheetError(f"the workbook {error}; split it, or save it as CSV") from None
    except Exception:  # a damaged workbook raises nearly anything
        raise SheetError("the file is not a sound XLSX workbook; save it again as XLSX or CSV") from None


def xls_tables(data: bytes) -> list[tuple[str, Iterator[Line]]]:
    from envbridge.files.xls import read_xls  # few processes need its library

    try:
        sheets = read_xls(data, MAX_CELLS)
        return [(name, numbered([[_cell_text(cell, "") for cell in row] for row in rows])) for name, rows in sheets]
    except TooLarge as error:
        raise SheetError(f"the workbook {error}; split it, or save it as CSV") from None
    except Exception:  # a damaged workbook raises nearly anything
        raise SheetError("the file is not a sound XLS workbook, or has a password; save it as XLSX or CSV") from None


def _xlsx_lines(sheet: Any) -> Iterator[Line]:
    number = seen = characters = 0
    try:
        sheet.reset_dimensions()  # some programs write wrong ones
        for number, cells in enumerate(sheet.iter_rows(), 1):
            if (seen := seen + len(cells)) > MAX_CELLS:  # counts the gaps that openpyxl fills, too
                raise SheetError(f"row {number}: the sheet spans more than {MAX_CELLS:,} cells; split it")
            # A shared string is in the file once, however many cells show it.
            characters += sum(len(cell.value) for cell in cells if isinstance(cell.value, str))
            if characters > MAX_UNPACKED:
                raise SheetError(f"row {number}: the sheet holds more than {MAX_UNPACKED >> 20} MiB of text; split it")
            texts = ["" if cell.value is None else _cell_text(cell.value, cell.number_format) for cell in cells]
            yield Line(number, texts)
    except SheetError:
        raise
    except Exception:
        raise SheetError(f"row {number + 1}: the workbook is damaged; save it again as XLSX or CSV") from None


def _cell_text(value: object, shown_as: str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, int | float):
        return trim(str(value))
    if abs(value) >= 10**EXCEL_DIGITS:  # Excel has dropped the later digits
        return NumberText(f"{value:.{EXCEL_DIGITS - 1}E}")
    if value != int(value):
        return NumberText(f"{value:.{EXCEL_DIGITS}g}")
    if len(shown_as) > 1 and not shown_as.strip("0"):  # a format such as 000000 shows the zeros
        return str(int(value)).zfill(len(shown_as))
    return NumberText(int(value))
