import re
from pathlib import Path

from envproto import hj212

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "hj212.md").read_text(encoding="utf-8")


def test_every_warning_and_reject_reason_is_listed():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(hj212.__file__).parent.rglob("*.py"))
    words = set(re.findall(r'(?:FrameError\(\s*|warnings\.append\()"([a-z0-9-]+)"', source))
    assert len(words) > 20
    listed = "".join((DOCS / page).read_text(encoding="utf-8") for page in ("hj212-tolerance.md", "tables/rejects.md"))
    assert [word for word in words if f"`{word}`" not in listed] == []


def test_the_example_runs():
    scope = {}
    exec(PAGE.partition("```python")[2].partition("```")[0], scope)
    assert scope["event"].records[0].kind == "realtime"
