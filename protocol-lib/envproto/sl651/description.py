"""What SL 651 says about itself."""

import re
from collections.abc import Mapping
from typing import Any

from envproto.codes.catalogue import CodeEntry, FlagEntry, bit_entry
from envproto.description import Description, Sample, Setting, TimedReports
from envproto.sl651.codec.frame import HEADER, Frame
from envproto.sl651.codec.vocabulary import ELEMENTS, FLAGS
from envproto.sl651.commands.masking import SHOWN, unmask
from envproto.sl651.samples import SAMPLE

_SETTINGS = {
    "password": Setting(
        ("Password", "密码"),
        ("4 hex digits; checked when given", "4 位十六进制，填写后才校验"),
        secret=True,
        authenticates=True,
    ),
    "stay_online": Setting(
        ("Stay online", "保持在线"),
        ("Takes commands at any time, but uses more power", "可随时接收命令，但更耗电"),
        at_centre=False,
    ),
    "series_time": Setting(
        ("Time of a series", "小时报观测时间"),
        ("Which sample it names; detected", "对应哪一组数据，默认自动判断"),
        at_centre=False,
    ),
    "units": Setting(at_centre=False),
    **dict.fromkeys(("centre_address", "station_class", "frame_encoding"), Setting()),
}


class Sl651Description(Description):
    """SL 651's settings, codes and rules."""

    name = "sl651"
    title = "SL 651"
    port = 9651
    port_is_optional = True
    settings: Mapping[str, Setting] = _SETTINGS
    id_pattern: re.Pattern[str] | None = re.compile(r"[0-9A-F]{10}")
    id_rule = "10 upper-case hex digits, with its leading zeros"
    password_pattern: re.Pattern[str] | None = re.compile(r"[0-9A-Fa-f]{4}")
    password_rule = "4 hex digits, with its leading zeros"
    frame_start = HEADER
    frame_hint = (
        "An SL 651 frame starts with hex 7E7E, or in ASCII with SOH.",
        "SL 651 报文以十六进制 7E7E 开头，ASCII 编码则以 SOH 开头。",
    )
    shown_frame: re.Pattern[bytes] | None = SHOWN
    max_window: int | None = 1
    sleeps = True
    timed_reports: TimedReports | None = TimedReports(
        code="32",
        sample_codes=("31", "34", "38"),
        day_starts=8,
        command="get_history",
        look_back_days=31,
        assessed=False,
    )
    samples: Mapping[str, Sample] = {name: SAMPLE}
    unmask = staticmethod(unmask)

    def codes(self) -> list[CodeEntry]:
        return [CodeEntry(self.name, e.code, e.name, e.english, e.chinese, e.unit, hj212=e.hj212) for e in ELEMENTS]

    def flags(self) -> list[FlagEntry]:
        return [bit_entry(self.name, flag.name, flag.english, flag.chinese) for flag in FLAGS]

    def credentials(self, raw: bytes) -> dict[str, str]:
        try:
            return {"password": Frame.decode(raw).password}
        except ValueError:
            return {}

    def check_terminal(self, given: Mapping[str, Any], complete: bool) -> None:
        if not self.accepts_password(given.get("password")):
            raise ValueError(f"password must be {self.password_rule}")

    def settings_set_by(self, command: str, params: Mapping[str, Any]) -> dict[str, Any]:
        if command not in ("set_password", "set_basic_config"):
            return {}
        return {key: params[name] for name, key in (("password", "password"), ("address", "id")) if params.get(name)}
