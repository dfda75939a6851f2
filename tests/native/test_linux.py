"""Linux numbers its ioctls differently on some processors, so they must come from the system's headers."""

import re

from relayd.native import linux
from tests.pages import ROOT

SOURCES = {path.name: path.read_text() for path in (ROOT / "relayd").rglob("*.py")}


def test_no_module_spells_out_the_number_of_an_ioctl():
    """Those of sockets are 0x89XX, and those of TUN devices end in 54XX."""
    number = re.compile(r"\b0x(89|([0-9a-f]{4})?54)[0-9a-f]{2}\b", re.IGNORECASE)
    callers = [name for name, text in SOURCES.items() if "ioctl(" in text]
    assert "tun.py" in callers
    assert [name for name in callers if number.search(SOURCES[name])] == []


def test_the_extension_has_each_number_that_its_stub_names():
    named = re.findall(r"(?m)^(\w+): int", (ROOT / "relayd/native/linux.pyi").read_text())
    assert sorted(named) == sorted(name for name in vars(linux) if name.isupper())
