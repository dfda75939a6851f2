"""A wheel for Python 3.11 and later must run on 3.11, whichever of them built it."""

import re
from pathlib import Path

SOURCES = sorted((Path(__file__).parents[2] / "relayd/native").rglob("*.[ch]"))


def test_no_source_uses_a_macro_that_assumes_immortal_objects():
    """The headers of 3.12 make these return no new reference, even for the limited API of 3.11."""
    macros = re.compile(r"Py_RETURN_(NONE|TRUE|FALSE|NOTIMPLEMENTED|RICHCOMPARE)")
    assert SOURCES
    assert [source.name for source in SOURCES if macros.search(source.read_text())] == []
