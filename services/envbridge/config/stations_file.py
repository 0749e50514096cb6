"""Stations from a CSV or XLSX file, whose columns are the keys of `[[stations]]`."""

import logging
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from envbridge.config.convert import convert
from envbridge.config.limits_cell import KIND_WORDS, read_limits
from envbridge.config.reports import Expected
from envbridge.config.stations import TAG_SEPARATORS, Station
from envbridge.config.types import ConfigError
from envbridge.files.excel_tables import EXCEL_DIGITS
from envbridge.files.sheets import MAX_BYTES, Row, SheetError, read_sheet
from envbridge.files.text import Encoding
from envproto.protocols import PROTOCOLS, SECRET_SETTINGS
from envproto.statistics import Options

log = logging.getLogger(__name__)

MAX_LISTED = 10
"""The most faults or warnings that one message lists."""

_OTHER_HEADERS = {
    "id": "MN, MN号, 站点编号, MN码, MN编码, MN编号, 设备MN号, 数采仪MN号, 数采仪MN, 设备唯一标识, "
    "站点编码, 测站编码, 站号, 遥测站地址, station, station id",
    "name": "名称, 站点名称, 站名, 测站名称, 监测点名称, 监控点名称, 点位名称, 排口名称, station name",
    "tags": "标签, 站点标签, 分组, 站点分组, 所属分组, tag, labels, group, groups",
    "password": "密码, 设备密码, 访问密码, 通讯密码, 通信密码",
    "protocol": "协议, 规约, 通讯协议, 通信协议",
    "st": "系统编码, 系统编号, 系统类型",
    "dialect": "协议版本",
    "edition": "规约版本",
    "timezone": "时区",
    "realtime_interval": "实时数据间隔",
    "minute_interval": "分钟数据间隔",
    "hour_interval": "小时数据间隔",
    "stamp": "时间标签",
    "backfill": "补采, 自动补采, 数据补遗",
    "codes": "编码映射, 因子映射",
    "limits": "限值, 排放限值, 标准限值, 许可限值, 排放标准限值, limit",
    "expected.kinds": "应传数据类型, 考核数据类型",
    "expected.codes": "应传因子, 考核因子",
    "expected.since": "考核起始日期, 考核开始日期",
    "sm4_key": "SM4密钥",
    "key_seed": "密钥种子",
}
_KEYS = [key for key in Station.__struct_fields__ if key not in ("statistics", "expected")]
_KEYS += [f"expected.{key}" for key in Expected.__struct_fields__]
_KEYS += [f"statistics.{key}" for key in Options.__struct_fields__]
COLUMNS = {key: _OTHER_HEADERS[key].split(", ") if key in _OTHER_HEADERS else [] for key in _KEYS}

_TABLES = frozenset({"units", "codes", "maintenance", "statistics.sample_intervals"})
_LISTS = frozenset({"statistics.wet", "statistics.actual", "statistics.ppm", "expected.codes"})
_SWITCHES = frozenset(each.name for each in msgspec.structs.fields(Station) if each.type in (bool, bool | None))
_YES_OR_NO = dict.fromkeys(("yes", "y", "是", "开"), "true") | dict.fromkeys(("no", "n", "否", "关"), "false")
_SYSTEMS = {
    name: code
    for code, names in {
        "21": "地表水 地表水质量",
        "22": "空气 环境空气 空气质量",
        "31": "废气 烟气 废气污染源 大气环境污染源",
        "32": "废水 污水 废水污染源 地表水体环境污染源",
    }.items()
    for name in names.split()
}
_YEAR = re.compile(r"(?:[A-Za-z/]+ ?(\d{3})[ _—-]*)?(\d{4})(?:\.0)?")  # an edition, perhaps after its standard
_WORD = re.compile(r"[^\s;,、]+")
_DATE = re.compile(r"(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)日?(?:[ T]0?0:00(?::00)?)?")
_NUMERIC_ID_LENGTHS = (10, 14)  # a terminal's address, and a 2005 MN; Excel cannot hold the longer ones
_SHORTEST_PASSWORD = 6
_REMEDY = "format the column as Text, type or paste its values again, and save"


class RowFaults(SheetError):
    """Rows that cannot be used. The message has the first few, and `faults` has them all."""

    def __init__(self, faults: list[str]) -> None:
        super().__init__(". ".join(_truncated(faults)))
        self.faults = faults


class ImportedStation(msgspec.Struct, frozen=True, gc=False):
    """A station from one row of the file."""

    station: Station
    given: dict[str, Any]
    """Only the settings that the row gives, for merging into an existing station."""
    number: int


def read_stations_file(path: Path, encoding: Encoding | None = None) -> tuple[Station, ...]:
    try:
        with path.open("rb") as file:
            entries, warnings = read_stations(file.read(MAX_BYTES + 1), encoding)
    except OSError as error:
        raise ConfigError(f"stations_file: {path} cannot be read: {error.strerror}") from None
    except SheetError as error:
        raise ConfigError(f"stations_file: {path}: {error}") from None
    for warning in warnings:
        log.warning("%s: %s", path, warning)
    return tuple(entry.station for entry in entries)


def read_stations(data: bytes, encoding: Encoding | None = None) -> tuple[list[ImportedStation], list[str]]:
    """Returns the stations and any warnings. Raises SheetError if any row is invalid."""
    sheet = read_sheet(data, COLUMNS, ["id"], encoding)
    entries, faults, warnings = [], [], []
    rows: dict[str, int] = {}
    for row in sheet.rows:
        try:
            given = _settings(row)
            station = convert(given, Station)
            if rows.setdefault(station.id, row.number) != row.number:
                raise ConfigError(f"id {station.id} is also in row {rows[station.id]}; keep one")
        except ConfigError as error:
            faults.append(f"row {row.number}: {error}")
        else:
            entries.append(ImportedStation(station, given, row.number))
            warnings += [f"row {row.number}: {warning}" for warning in _warnings(station)]
    if faults:
        raise RowFaults(faults)
    ignored = [f"these columns are not settings, and were left out: {', '.join(sheet.ignored)}"]
    if not entries:
        warnings.append("there is no station under the header")
    return entries, (ignored if sheet.ignored else []) + _truncated(warnings)


def _truncated(messages: list[str]) -> list[str]:
    more = len(messages) - MAX_LISTED
    return messages[:MAX_LISTED] + ([f"{more} more like these"] if more > 0 else [])


def _settings(row: Row) -> dict[str, Any]:
    if row.fault:
        raise ConfigError(row.fault)
    table: dict[str, Any] = {}
    for column, cell in row.cells.items():
        if cell:
            key = "password" if column == "pw" and _pw_is_password(row) else column
            is_whole = key == "password" and _has_fixed_form(row.cells["id"], cell)
            _check_digits_kept(key, cell, column in row.numeric and not is_whole)
            section, _, name = key.rpartition(".")
            (table.setdefault(section, {}) if section else table)[name] = _value(key, cell)
    return table


def _has_fixed_form(station: str, password: str) -> bool:
    """Whether the password has just the form that a protocol with such ids requires, and so has lost no digit."""
    wires = (wire for wire in PROTOCOLS.values() if wire.password_pattern)
    return any(wire.accepts_id(station.removeprefix("'").upper()) and wire.accepts_password(password) for wire in wires)


def _pw_is_password(row: Row) -> bool:
    """A column called PW is the setting `pw` only if the id suits a protocol that has that setting."""
    station = unicodedata.normalize("NFKC", row.cells["id"]).removeprefix("'").upper()
    has_pw = any("pw" in wire.settings and wire.accepts_id(station) for wire in PROTOCOLS.values())
    return not (row.cells.get("password") or has_pw)


def _check_digits_kept(key: str, cell: str, numeric: bool) -> None:
    """Refuses an id or a secret that a spreadsheet has taken for a number and so changed."""
    if key != "id" and key not in SECRET_SETTINGS:
        return
    named = f"id {cell[:64]}" if key == "id" else key
    if re.fullmatch(r"\d([.,]\d+[Ee]\+?|[Ee]\+)\d+|\d{1,3}(,\d{3})+(\.0+)?", cell) or (
        key == "id" and re.fullmatch(r"\d+[.,]0+", cell)
    ):
        raise ConfigError(f"{named} was turned into a number by the spreadsheet, and may have lost digits; {_REMEDY}")
    short = len(cell) not in _NUMERIC_ID_LENGTHS if key == "id" else len(cell) < _SHORTEST_PASSWORD and key != "pw"
    if numeric and short:
        raise ConfigError(f"{named} is stored as a number, and may have lost leading zeros; {_REMEDY}")


def _value(key: str, cell: str) -> object:
    if key == "limits":
        return read_limits(cell)
    if key == "tags":
        return _tags(cell)
    if key not in _TABLES | {"stamp"} and re.search(r"[\r\n].*[,;\t]", cell):
        raise ConfigError(f"{key}: seems to hold the next row; close its quote, or take out the line break")
    if key == "name" or key in SECRET_SETTINGS:
        return cell
    if key == "stamp":
        cell = unicodedata.normalize("NFKC", cell).lower()
    if key in _TABLES or (key == "stamp" and "=" in cell):
        pairs = [pair.partition("=") for pair in re.split(r"[;,；，\n]", cell) if pair.strip()]
        if not all(value.strip() for _, _, value in pairs):
            raise ConfigError(f"{key}: write CODE=VALUE pairs, with ; between them")
        return {code.strip(): value.strip() for code, _, value in pairs}
    cell = unicodedata.normalize("NFKC", cell)  # digits typed at full width
    if key in _LISTS:
        return _WORD.findall(cell)
    if key == "expected.kinds":
        return [KIND_WORDS.get(word.removesuffix("数据"), word) for word in _WORD.findall(cell.lower())]
    if key == "expected.since" and (day := _DATE.fullmatch(cell)):
        return "{}-{:0>2}-{:0>2}".format(*day.groups())
    if key == "st":
        return _SYSTEMS.get(cell, cell)
    if key == "id":
        cell = _unpasted(cell)
        if not re.fullmatch(r"'?[0-9A-Za-z][!-~]*", cell) or cell.lower().rstrip(":") in ("total", "sum", "count"):
            raise ConfigError("id does not look like one; if this row is a note or a total, delete it")
        return cell.removeprefix("'")  # which marks text in Excel
    if key == "protocol":
        return re.sub(r"[ _-]|/t", "", cell.lower())
    if key in ("dialect", "edition") and (named := _YEAR.fullmatch(cell)):
        titles = " ".join(wire.title for wire in PROTOCOLS.values() if key in wire.settings)
        return named[2] if (named[1] or "") in titles else cell
    return _YES_OR_NO.get(cell.lower(), cell) if key in _SWITCHES else cell


def _unpasted(cell: str) -> str:
    """An MN without what comes along when it is copied from a frame or a label."""
    bare = re.sub(r"(?i)^MN *[=:]|;$|[ \u200b-\u200f\u202a-\u202e\u2060\ufeff]", "", cell)
    return bare if re.fullmatch(r"[0-9A-Fa-f]{14}|[0-9A-Fa-f]{24}", bare) else cell


def _tags(cell: str) -> list[str]:
    # Only digits and Latin letters are narrowed: full-width brackets are part of a Chinese name.
    cell = re.sub(r"[０-９Ａ-Ｚａ-ｚ]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
    if re.search(r"[\r\n]'?[0-9A-Fa-f]{10,}[,;\t]", cell):
        raise ConfigError("tags: seems to hold the next row; close its quote, or take out the line break")
    tags = (tag.strip() for tag in re.split(rf"[{TAG_SEPARATORS}\r\n\t]", cell))
    return list(dict.fromkeys(filter(None, tags)))


def _warnings(station: Station) -> Iterator[str]:
    """Warns of tags that may have run together, and of ids and passwords that a spreadsheet may have changed."""
    for tag in station.tags:
        if " " in tag or "/" in tag:
            yield f"{tag!r} is read as one tag; if it is several, put ; between them"
    if station.id.isdigit():
        if len(station.id) + 1 in _NUMERIC_ID_LENGTHS:
            yield f"id {station.id} is one digit short of a usual length; check that it has not lost a leading zero"
        elif len(station.id) > EXCEL_DIGITS and not station.id[EXCEL_DIGITS:].strip("0"):
            yield f"id {station.id} has only zeros after its 15th digit; check that the spreadsheet did not round it"
    password = station.password or ""
    if password.isdigit() and len(password) < _SHORTEST_PASSWORD and not _has_fixed_form(station.id, password):
        yield "the password is shorter than usual; check that it has not lost leading zeros"
