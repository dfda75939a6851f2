"""The install page, the Debian package and the units, under real systemd and netem in a QEMU guest."""

import platform

import pytest

from tests.tools_needed import require, unavailable
from tools.guest.builds import OLD_RELEASE
from tools.guest.checks import CHECKS, NEED_HISTORY
from tools.guest.machine import TIME_LIMIT, TOOLS, run_checks
from tools.revisions import in_history

pytestmark = pytest.mark.timeout(TIME_LIMIT + 900)


@pytest.fixture(scope="module")
def outcome():
    require(*TOOLS, root=True)
    if (platform.freedesktop_os_release()["ID"], platform.machine()) != ("debian", "x86_64"):
        unavailable("Debian on x86-64")
    return run_checks()


@pytest.mark.parametrize("name", [check.__name__ for check in CHECKS])
def test_in_the_guest(outcome, name):
    if name in (check.__name__ for check in NEED_HISTORY) and not in_history(OLD_RELEASE):
        unavailable("a clone with the project's history")
    if name not in outcome.failures:
        pytest.fail(f"the guest did not get this far:\n{outcome.console[-4000:]}", pytrace=False)
    if outcome.failures[name]:
        pytest.fail(outcome.failures[name], pytrace=False)
