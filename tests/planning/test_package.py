import doctest
import subprocess
import sys
from pathlib import Path

from relayd import planning

ROOT = Path(__file__).parents[2]
THEORY = ROOT / "docs" / "theory.md"


def test_the_example_in_the_manual_prints_what_it_shows():
    text = THEORY.read_text(encoding="utf-8").replace("```", "")
    results = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, "theory", None, 0))
    assert results.attempted > 0
    assert results.failed == 0


def test_the_manual_names_the_whole_public_api():
    text = THEORY.read_text(encoding="utf-8")
    assert [name for name in planning.__all__ if f"`{name}" not in text] == []


def test_importing_needs_only_numpy():
    script = (
        "import sys, numpy; before = set(sys.modules); import relayd.planning; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert set(loaded) - {"numpy"} == {"relayd"}
