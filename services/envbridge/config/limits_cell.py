"""A station's `limits` as one cell of a spreadsheet: `cod<=50; ph=6~9; a21026<=35 mg/m3 day`."""

import re
import unicodedata
from typing import Any, get_args

from envbridge.config.types import ConfigError
from envproto.alarms.limits import JudgedKind

_NUMBER = r"[+-]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][+-]?\d+)?"
_LIMIT = re.compile(
    rf"(?P<code>[^<>=≤≥:]+?) *(?P<sign><=?|>=?|[≤≥=:]) *(?P<first>{_NUMBER})(?: *[-~〜–—至] *(?P<second>{_NUMBER}))?"
    r" *(?P<rest>(?:[^\W\d]|[%°])[^<>=≤≥:]*)?"
)
KIND_WORDS = {kind: kind for kind in get_args(JudgedKind)}
KIND_WORDS |= {"实时": "realtime", "分钟": "minute", "小时": "hour", "小时均值": "hour", "日": "day", "日均值": "day"}


def read_limits(cell: str) -> dict[str, dict[str, Any]]:
    """Raises ConfigError. `CODE=50` is a maximum, as in a permit."""
    limits: dict[str, dict[str, Any]] = {}
    parts = re.split(r"[;,、\r\n]", unicodedata.normalize("NFKC", cell))
    for text in filter(None, (" ".join(part.split()) for part in parts)):  # the pattern is slow on a run of blanks
        found = _LIMIT.fullmatch(text)
        if not found or (found["second"] and found["sign"] not in "=:"):
            raise ConfigError(f"limits: cannot read {text[:40]!r}; write such as cod<=50; ph=6~9; w01009>=5 mg/L")
        pairs: list[tuple[str, Any]] = [("min" if found["sign"][0] in ">≥" else "max", float(found["first"]))]
        if found["second"]:
            pairs = [("min", float(found["first"])), ("max", float(found["second"]))]
        words = (found["rest"] or "").split()
        pairs += [
            ("kind", KIND_WORDS[word.lower()]) if word.lower() in KIND_WORDS else ("unit", word) for word in words
        ]
        if "kind" not in dict(pairs):
            pairs.append(("kind", "hour"))
        for key, value in pairs:
            if limits.setdefault(found["code"], {}).setdefault(key, value) != value:
                raise ConfigError(f"limits.{found['code']}: {key} is given twice; keep one")
    return limits
