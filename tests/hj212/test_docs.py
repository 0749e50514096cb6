import re
from pathlib import Path

import pytest

from envproto import hj212

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "hj212.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("call", "page"), [("FrameError", "tables/rejects.md"), ("warnings.append", "hj212-tolerance.md")]
)
def test_every_reject_reason_and_warning_is_listed(call, page):
    source = "".join(path.read_text(encoding="utf-8") for path in Path(hj212.__file__).parent.rglob("*.py"))
    words = set(re.findall(rf'{call}\(\s*"([a-z0-9-]+)"', source))
    assert len(words) > 8
    listed = (DOCS / page).read_text(encoding="utf-8")
    assert [word for word in words if f"`{word}`" not in listed] == []


def test_the_example_runs():
    scope = {}
    exec(PAGE.partition("```python")[2].partition("```")[0], scope)
    assert scope["event"].records[0].kind == "realtime"
