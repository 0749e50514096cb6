"""Tables from CSV, Excel and XML files, as people save them: any header language, a title row, semicolons, GBK."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import chain, islice

import msgspec

from envbridge.files.csv_tables import NOT_TEXT, csv_tables
from envbridge.files.excel_tables import xls_tables, xlsx_tables
from envbridge.files.lines import MAX_CELLS, Line, NumberText, SheetError, numbered, trim
from envbridge.files.text import Encoding, decode_marked
from envbridge.files.xml_tables import XmlError, read_xml

__all__ = ["Row", "Sheet", "SheetError", "is_read_whole", "read_sheet"]

MAX_BYTES = 32 * 2**20
MAX_ROWS = 250_000
MAX_COLUMNS = 500
MAX_TITLE_ROWS = 30

_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_XML = re.compile(r"\s*<(\?xml|!--|!DOCTYPE|[^\W\d][\w.:-]*(\s+[\w.:-]+\s*=|\s*>\s*<))")
_EXCEL_ERRORS = frozenset({"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"})
_NO_KEYS = frozenset[str]()  # shared: a set for each row would slow the garbage collector


class Row(msgspec.Struct, frozen=True, gc=False):
    """One row under the header."""

    number: int
    """As a spreadsheet shows it, from 1."""
    cells: dict[str, str]
    """By key, for each column that the file has. An empty cell is ""."""
    numeric: frozenset[str] = frozenset()
    """The keys whose XLSX cell held a number, which keeps no leading zero."""
    fault: str | None = None
    """Why its cells cannot be trusted."""


class Sheet(msgspec.Struct, frozen=True):
    """The table that was found in a file."""

    rows: list[Row]
    ignored: list[str]
    """The headers that match no key."""


def read_sheet(
    data: bytes,
    columns: Mapping[str, Iterable[str]],
    required: Iterable[str],
    encoding: Encoding | None = None,
    expected: Iterable[str] = (),
    is_export: bool = False,
) -> Sheet:
    """The rows under the header. `columns` maps each key to the other headers that mean it.

    `expected` are words that its cells may hold. Like the headers, they help to detect the encoding.
    An instrument's export may also be XLS or XML, since nobody is there to save it in another format.
    """
    if len(data) > MAX_BYTES:
        raise SheetError(f"the file is larger than {MAX_BYTES >> 20} MiB; split it")
    if not data.strip():
        raise SheetError("the file is empty")
    if data.startswith(_XLS) and not is_export:
        raise SheetError("this is an old .xls file, or one with a password; save it as plain .xlsx or as CSV")
    spellings = {key: [key, *others] for key, others in columns.items()}
    keys = {_normalise(name): key for key, names in spellings.items() for name in names}
    needed = list(required)
    workbook, xml = data.startswith((_XLSX, _XLS)), is_export and _is_xml(data)
    words = [*expected, *chain(*spellings.values())]
    if workbook:
        tables = xlsx_tables(data) if data.startswith(_XLSX) else xls_tables(data)
    else:
        text = decode_marked(data, encoding, words)
        tables = _xml_tables(text, keys) if xml else csv_tables(text)
    found = [
        (width, name, header, lines)
        for name, lines in tables
        for width, header in islice(_headers(lines, keys, set(needed)), 1)
    ]
    if not found:
        wanted = " and ".join(f"{key} ({', '.join(spellings[key][1:4]) or 'so spelt'})" for key in needed or spellings)
        if xml:
            raise SheetError(f"no element of the XML has these as its attributes or children: {', '.join(needed)}")
        hint = "" if workbook or data.isascii() else ". If it has one, state the file's encoding"
        raise SheetError(
            f"no header in the first {MAX_TITLE_ROWS} rows; add a row that names the columns: {wanted}{hint}"
        )
    if (workbook or xml) and len(found) > 1:
        parts = "elements" if xml else "sheets"
        raise SheetError(f"the {parts} {found[0][1]!r} and {found[1][1]!r} both hold such a table; keep one")
    _, _, header, lines = max(found, key=lambda each: (each[0], not each[2].fault))
    indexes, ignored = _columns(header, keys)
    if workbook:  # there, a cell beside the table is a note, not a sign of shifted columns
        lines = (Line(line.number, line.cells[: len(header.cells)]) for line in lines)
    return Sheet(list(_rows(lines, header.cells, indexes)), ignored)


def is_read_whole(data: bytes) -> bool:
    """Whether it is a workbook or XML, of which a part cannot be read."""
    return data.startswith((_XLSX, _XLS)) or _is_xml(data)


def _is_xml(data: bytes) -> bool:
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    return bool(_XML.match(data[:4096].decode(encoding, "replace").replace("\ufffd", "x")))  # a GBK name is a word too


def _normalise(header: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def _key(header: str, keys: Mapping[str, str]) -> str | None:
    """A remark in brackets, as in `MN号(必填)`, does not count."""
    return keys.get(_normalise(header)) or keys.get(_normalise(re.split(r"[(（\[【]", header)[0]))


def _headers(lines: Iterator[Line], keys: Mapping[str, str], needed: set[str]) -> Iterator[tuple[int, Line]]:
    for line in islice(lines, MAX_TITLE_ROWS):
        named = {key for cell in line.cells[:MAX_COLUMNS] if (key := _key(cell, keys))}
        if named and needed <= named:
            yield len(named), line


def _columns(header: Line, keys: Mapping[str, str]) -> tuple[dict[str, int], list[str]]:
    number, names, fault = header
    if fault and fault != NOT_TEXT:
        raise SheetError(f"row {number}: {fault}")
    if any(names[MAX_COLUMNS:]):
        raise SheetError(f"row {number}: more than {MAX_COLUMNS} columns; delete those that are not needed")
    indexes: dict[str, int] = {}
    for index, name in enumerate(names):
        if (key := _key(name, keys)) and indexes.setdefault(key, index) != index:
            raise SheetError(
                f"row {number}: the columns {names[indexes[key]]!r} and {name!r} both mean {key}; keep one"
            )
    ignored = [name[:100] for name in names if name and not _key(name, keys)]
    absent = [spelling for spelling, key in keys.items() if key not in indexes]
    for name in ignored:
        for near in difflib.get_close_matches(_normalise(name), absent, n=1, cutoff=0.87):
            raise SheetError(f"row {number}: is the column {name!r} meant to be {keys[near]}? Rename it either way")
    return indexes, ignored


def _rows(lines: Iterator[Line], header: list[str], indexes: Mapping[str, int]) -> Iterator[Row]:
    for number, line, line_fault in lines:
        if number > MAX_ROWS:
            raise SheetError(f"the file has more than {MAX_ROWS:,} rows; split it")
        cells = {key: line[index] if index < len(line) else "" for key, index in indexes.items()}
        fault = line_fault or _fault(cells, line[len(header) :])
        if (fault or any(cells.values())) and line != header:
            numeric = frozenset(key for key, cell in cells.items() if isinstance(cell, NumberText)) or _NO_KEYS
            yield Row(number, {key: str(cell) for key, cell in cells.items()}, numeric, fault)


def _fault(cells: Mapping[str, str], beyond: list[str]) -> str | None:
    if any(beyond):
        return "has more cells than the header; name each column, and put quotes round a cell with a separator"
    for key, cell in cells.items():
        if cell in _EXCEL_ERRORS:
            return f"{key} is the spreadsheet error {cell}; mend its formula"
    return None


def _xml_tables(text: str, keys: Mapping[str, str]) -> list[tuple[str, Iterator[Line]]]:
    try:
        tables = read_xml(text, lru_cache(4096)(lambda name: bool(_key(name, keys))), MAX_CELLS)
    except XmlError as error:
        raise SheetError(f"the XML {error}") from None
    return [(name, numbered([list(map(trim, row)) for row in rows])) for name, rows in tables.items()]
