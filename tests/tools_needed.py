"""Tests of real components skip by name where one is missing. CI installs them all, and may skip none."""

import os
import shutil

import pytest


def unavailable(what):
    if os.environ.get("RELAYD_REQUIRE_TOOLS"):
        pytest.fail(f"needs {what}")
    pytest.skip(f"needs {what}")


def require(*commands, root=False):
    for command in commands:
        if shutil.which(command) is None:
            unavailable(command)
    if root and os.geteuid() != 0:
        unavailable("root")
