"""Keeps the tables of docs/szy206.md true to the code."""

import re
from pathlib import Path

from envproto import szy206
from envproto.szy206.commands.table import REPORTS

PAGE = Path(__file__).parents[2] / "docs" / "szy206.md"
REJECTS = set(re.findall(r"^\| `(.*?)`", (PAGE.parent / "tables/rejects.md").read_text("utf-8"), re.MULTILINE))


def first_column(heading):
    section = PAGE.read_text("utf-8").split(f"# {heading}\n")[1].split("\n#")[0]
    return set(re.findall(r"^\| `?([\w-]+)`? \|", section, re.MULTILINE)[1:])


def test_every_report_has_its_kind():
    assert {f"{afn:02X}" for afn in REPORTS["2021"]} <= first_column("Records")


def test_every_reason_and_warning_is_listed_and_real():
    source = "".join(path.read_text("utf-8") for path in Path(szy206.__file__).parent.rglob("*.py"))
    reasons = set(re.findall(r'(?:Rejected|FrameError)\(\s*"([\w-]+)"', source))
    assert set() < reasons <= REJECTS
    warnings = set(re.findall(r'(?:other\(.*?now, |warning = |else |faults = \{|whole, )"(\w+-[\w-]+)"', source))
    assert first_column("Warnings") == warnings - {"test-total"} | {"history-short"}


def test_the_example_runs(capsys):
    code, shown = re.search(r"```python\n(.*?)```\n\n```\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown
