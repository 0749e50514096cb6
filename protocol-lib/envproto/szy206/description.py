"""What SZY206 says about itself."""

import re
from collections.abc import Mapping
from typing import Any

from envproto.codes.catalogue import CodeEntry, FlagEntry, bit_entry
from envproto.description import Description, Sample, Setting, TimedReports
from envproto.station import Settings
from envproto.szy206.codec.vocabulary import CODES, FLAGS
from envproto.szy206.commands.masking import SHOWN, unmask
from envproto.szy206.samples import SAMPLE

_SETTINGS = {
    "edition": Setting(("Edition", "规约版本")),
    "pw": Setting(("PW", "密码（PW）"), ("4 hex digits", "4 位十六进制"), secret=True),
    "history_interval": Setting(("Storage interval", "固态存储间隔"), ("Minutes between stored samples", "分钟")),
    "flow_layout": Setting(),
    "flow_unit": Setting(),
    "tp_delay": Setting(at_centre=False),
    "relay": Setting(at_centre=False),
}


class Szy206Description(Description):
    """SZY206's settings, codes and rules."""

    name = "szy206"
    title = "SZY206"
    port = 9206
    settings: Mapping[str, Setting] = _SETTINGS
    id_pattern: re.Pattern[str] | None = re.compile(r"[0-9A-F]{10}")
    id_rule = "10 upper-case hex digits, with its leading zeros"
    frame_start = re.compile(rb"\x68.\x68", re.DOTALL)
    frame_hint = ("An SZY206 frame starts with hex 68.", "SZY206 报文以十六进制 68 开头。")
    shown_frame: re.Pattern[bytes] | None = SHOWN
    max_window: int | None = 1
    # §9 counts only AFN C0. A report's Tp names no month, so one fetched over two weeks late would be misdated.
    timed_reports: TimedReports | None = TimedReports(
        code="C0", day_starts=8, command="get_unconfirmed", look_back_days=13
    )
    samples: Mapping[str, Sample] = {name: SAMPLE}
    unmask = staticmethod(unmask)

    def codes(self) -> list[CodeEntry]:
        return [
            CodeEntry(self.name, code.word, code.word, code.english, code.chinese, code.unit, hj212=code.hj212)
            for code in CODES
        ]

    def flags(self) -> list[FlagEntry]:
        return [bit_entry(self.name, flag.name, flag.english, flag.chinese) for flag in FLAGS]

    def check(self, settings: Settings) -> None:
        if settings.pw is not None and not re.fullmatch(r"[0-9A-Fa-f]{4}", settings.pw):
            raise ValueError("pw must be the two PW bytes as 4 hex digits; an HJ 212 PW goes under password")
        if settings.relay is not None and (settings.relay == settings.id or not self.accepts_id(settings.relay)):
            raise ValueError(f"relay must be the id of another station: {self.id_rule}")

    def settings_set_by(self, command: str, params: Mapping[str, Any]) -> dict[str, Any]:
        if command != "set_password":
            return {}
        return {"pw": params["password"][2:] + params["password"][:2]}  # BCD, low byte first
