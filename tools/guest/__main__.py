"""`python -m tools.guest`: run the checks with the guest's console on show."""

import sys

from .checks import CHECKS
from .image import GuestError
from .machine import run_checks

try:
    failures = run_checks(show_console=True).failures
except GuestError as error:
    sys.exit(str(error))
passed = list(failures.values()).count(None)
print(f"{passed} passed, {len(CHECKS) - passed} failed")
sys.exit(passed < len(CHECKS))
