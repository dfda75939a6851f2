"""What systemd-analyze can tell of the units without running them. test_guest.py runs them."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tools_needed import require

UNITS = Path(__file__).parents[2] / "systemd"


@pytest.fixture
def units(tmp_path):
    """Copies that name a program which exists here, as `verify` wants."""
    require("systemd-analyze")
    for unit in UNITS.glob("relayd@.*"):
        text = re.sub(r"(?m)^(Exec\w+)=relayd ", rf"\1={sys.executable} ", unit.read_text())
        (tmp_path / unit.name).write_text(text)
    return tmp_path


def analyze(*arguments):
    done = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def verify(unit):
    return analyze("verify", "--recursive-errors=no", unit)  # with no such flag, a bad directive passes


def security(unit):
    return analyze("security", "--offline=true", "--threshold=20", unit)  # in tenths


@pytest.mark.parametrize("kind", ["service", "socket"])
def test_a_unit_verifies_with_no_remark(units, kind):
    assert verify(units / f"relayd@node.{kind}") == (0, "")


def test_a_misspelled_directive_would_not_verify(units):
    service = units / "relayd@.service"
    service.write_text(service.read_text().replace("WatchdogSec=", "WatchdogSecs="))
    code, output = verify(units / "relayd@node.service")
    assert code
    assert "WatchdogSecs" in output


def test_the_unit_for_buffer_limits_verifies_with_no_remark(units):
    assert verify(UNITS / "relayd-buffers.service") == (0, "")


def test_a_node_is_exposed_no_more_than_2_out_of_10(units):
    code, output = security(units / "relayd@.service")
    assert code == 0, output


def test_a_service_with_no_system_call_filter_would_be_too_exposed(units):
    service = units / "relayd@.service"
    service.write_text(service.read_text().replace("\nSystemCallFilter=", "\n#"))
    code, output = security(service)
    assert code
    assert "Overall exposure level" in output
