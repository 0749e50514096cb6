"""Keeps docs/sl651.md true to the code."""

import re
from pathlib import Path

from envproto import sl651

PAGE = Path(__file__).parents[2] / "docs" / "sl651.md"
REJECTS = set(re.findall(r"^\| `(.*?)`", (PAGE.parent / "tables/rejects.md").read_text("utf-8"), re.MULTILINE))
SOURCE = "".join(path.read_text("utf-8") for path in Path(sl651.__file__).parent.rglob("*.py"))


def listed(heading):
    section = PAGE.read_text("utf-8").split(f"# {heading}\n")[1].split("\n#")[0]
    return {
        name for cell in re.findall(r"^\| (`.*?) \|", section, re.MULTILINE) for name in re.findall(r"[\w-]+", cell)
    }


def test_every_setting_reason_and_warning_is_listed_and_real():
    assert listed("Settings") == set(sl651.WIRE.settings)
    assert set() < set(re.findall(r'(?:Rejected|FrameError)\(\s*"([\w-]+)"', SOURCE)) <= REJECTS
    assert listed("Warnings") == set(re.findall(r'(?:warn\(.*?, |now, |warnings = \[)"([a-z]+-[a-z-]+)"', SOURCE))
