import re
from pathlib import Path

TESTS = Path(__file__).parent.parent


def test_every_test_that_the_manual_cites_exists():
    page = (TESTS.parent / "docs" / "theory.md").read_text(encoding="utf-8")
    sources = "".join(p.read_text(encoding="utf-8") for p in TESTS.rglob("test_*.py"))
    cited = set(re.findall(r"`(test_\w+)`", page))
    assert cited and cited <= set(re.findall(r"def (test_\w+)", sources))
