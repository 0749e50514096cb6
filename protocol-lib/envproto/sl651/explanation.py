"""A frame of either direction, field by field, in English and Chinese."""

from collections.abc import Iterator
from datetime import tzinfo
from typing import Any

import msgspec

from envproto.binary.bits import FieldError
from envproto.events import Rejected
from envproto.sl651.codec import vocabulary as words
from envproto.sl651.codec.body import reader_of
from envproto.sl651.codec.frame import ENDINGS, ENQ, Frame, unpack
from envproto.sl651.codec.stream import Framer
from envproto.sl651.commands import table
from envproto.sl651.commands.layouts import EVENTS
from envproto.sl651.commands.masking import MASK, masked, show, shown_body
from envproto.sl651.commands.parameters import BY_NAME
from envproto.sl651.commands.parsing import read_answer, read_request
from envproto.sl651.commands.reports import Item, read_content
from envproto.station import CHINA
from envproto.wire import Field, Lookup

_MEANINGS = {name: (each.english, each.chinese) for name, each in BY_NAME.items()}
_MEANINGS |= {name: (name.replace("_", " ").capitalize(), chinese) for name, chinese in EVENTS.items()}
_MEANINGS |= {
    "from": ("Start", "开始时间"),
    "to": ("End", "结束时间"),
    "step": ("Minutes between samples", "时间步长（分钟）"),
    "element": ("Element", "要素"),
    "elements": ("Elements", "要素"),
    "names": ("The parameters to read", "要读取的参数"),
    "time": ("Clock", "时钟"),
    "version": ("Software version", "软件版本"),
    "enabled": ("Turned on", "投入"),
    "on": ("Those that are on", "开启的编号"),
    "count": ("How many there are", "总数"),
    "gates": ("Each gate, with its opening in cm", "各闸门及开度（厘米）"),
}
_MAKERS = ("The maker's own", "厂家自定义")


def explain(raw: bytes, lookup: Lookup) -> list[Field]:
    lines: list[Field] = []
    for found in Framer().feed(raw, final=True):
        if isinstance(found, Rejected):
            lines.append(Field(found.reason, show(found.raw), found.detail, "无法解析"))
            if found.reason == "bad-crc":  # the head only: any value may be the damaged one
                lines += _head(unpack(found.raw))
            continue
        frame = unpack(found)
        peer = lookup(frame.station)
        lines += _head(frame)
        try:
            lines += _body(frame, peer.zone if peer else CHINA)
        except FieldError as error:
            lines.append(Field("data", shown_body(frame), f"Cannot be read: {error}", "正文无法解析"))
        lines += [Field("ending", *ENDINGS[frame.ending]), Field("CRC", MASK, "CRC is right", "校验正确")]
    return lines


def _head(frame: Frame) -> Iterator[Field]:
    yield Field("encoding", "ASCII" if frame.ascii else "HEX/BCD", "Encoding", "编码")
    yield Field(
        "direction", *(("up", "From the terminal", "上行") if frame.up else ("down", "From the centre", "下行"))
    )
    yield Field("centre", str(frame.centre), "Address of the centre", "中心站地址")
    yield Field("station", frame.station, "Address of the terminal", "遥测站地址")
    yield Field("password", MASK, "Password", "密码")
    specs = [row.spec for row in table.BY_FUNCTION.get(frame.function, ())]
    titles = " / ".join(spec.title for spec in specs), " / ".join(spec.title_zh for spec in specs)
    fallback = titles if specs else ("Not in the standard", "未定义的功能码")
    yield Field("function", f"{frame.function:02X}", *table.REPORTS.get(frame.function, fallback))
    if frame.packet:
        yield Field("packet", f"{frame.packet.number} of {frame.packet.total}", "Packet", "包序列号及总数")


def _body(frame: Frame, zone: tzinfo) -> Iterator[Field]:
    if frame.is_later_packet:
        yield Field("data", f"{len(frame.body)} bytes", "A later packet of the message", "后续数据包")
        return
    reader = reader_of(frame.body, frame.ascii, zone)
    serial, sent = reader.head()
    yield Field("serial", str(serial), "Serial number", "流水号")
    yield Field("sent", f"{sent:%Y-%m-%d %H:%M:%S}" if sent else "invalid", "Send time", "发报时间")
    if not frame.up:
        if frame.ending == ENQ:
            row, values = read_request(frame, zone)
            yield Field("command", row.spec.name, row.spec.title, row.spec.title_zh)
            yield from _values(values)
    elif frame.packet and frame.packet.total > 1 and frame.function != table.IMAGE:
        yield Field("data", shown_body(frame), "The first packet of the message", "第一个数据包")
    elif frame.function in table.WITH_DATA:
        content = read_content(reader)
        for letter in content.classes.values():
            yield Field("class", letter, *words.CLASSES.get(letter, _MAKERS))
        yield from _items(content.items, frame.station)
        if content.picture is not None:
            yield Field(words.PICTURE, f"{len(content.picture)} bytes", "The start of an image", "图片数据")
        if content.rest is not None:
            yield Field("data", content.rest, f"Cannot be read: {content.problem}", "其余正文无法解析")
    elif frame.function in table.BY_FUNCTION:
        yield from _values(read_answer(frame, zone))
    elif reader.more:
        yield Field("data", shown_body(frame), *_MAKERS)


def _items(items: list[Item], station: str) -> Iterator[Field]:
    time = None
    for item in items:
        if item.station and item.station != station:
            yield Field(words.ADDRESS, station := item.station, "The station that the data is of", "测站编码")
        if item.time and item.time != time:
            yield Field(words.TIME, f"{(time := item.time):%Y-%m-%d %H:%M}", "Observation time", "观测时间")
        if item.step:
            yield Field("step", str(item.step), *_MEANINGS["step"])
        element = words.BY_CODE.get(item.code)
        if item.code == words.STATUS and item.text:
            yield Field(item.code, item.text, "Status and alarms", "状态及报警信息")
            yield from _flags(words.read_flags(bytes.fromhex(item.text)))
        elif item.code == words.MANUAL_TEXT:
            yield Field(item.code, item.text or "", *table.REPORTS[table.MANUAL])
        else:
            text = ", ".join("missing" if value is None else str(value) for value in item.values)
            if element and element.unit and any(value is not None for value in item.values):
                text += f" {element.unit}"
            yield Field(item.code, item.text or text, *((element.english, element.chinese) if element else _MAKERS))


def _flags(flags: dict[str, bool]) -> Iterator[Field]:
    return (Field(flag.name, "true", flag.english, flag.chinese) for flag in words.FLAGS if flags.get(flag.name))


def _values(values: dict[str, Any]) -> Iterator[Field]:
    yield from _flags(values.pop("flags", {}))
    for name, value in masked(values).items():
        text = value if isinstance(value, str) else msgspec.json.encode(value).decode()
        yield Field(name, text, *_MEANINGS.get(name, _MAKERS))
