"""The files that `make dist` leaves. It runs once for all the tests that ask."""

import platform

from tests.tools_needed import require, unavailable
from tools.guest import builds


def released(pattern):
    require(*builds.TOOLS)
    if platform.freedesktop_os_release()["ID"] != "debian":
        unavailable("Debian")
    (path,) = builds.release().glob(pattern)
    return path
