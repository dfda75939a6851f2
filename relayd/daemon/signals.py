"""Exits that a signal handler raises, and that Python would lose."""

import signal
import sys
import threading
from typing import NoReturn

_RETRY_TIME = 0.01  # seconds: enough to be out of the finalizer, and too short to notice


def keep_exits() -> None:
    """Raise an exit again if Python discards it. This takes over SIGALRM when it happens.

    A signal handler runs wherever the main thread is. In a finalizer, a weak reference's callback (every
    import has one) or a fork hook, what it raises is only printed, and the program goes on.
    """
    report = sys.unraisablehook

    def on_discarded(discarded: "sys.UnraisableHookArgs") -> None:
        error, in_main = discarded.exc_value, threading.current_thread() is threading.main_thread()
        if not (isinstance(error, SystemExit | KeyboardInterrupt) and in_main):
            report(discarded)
            return

        def raise_again(*_: object) -> NoReturn:
            raise error

        signal.signal(signal.SIGALRM, raise_again)
        signal.setitimer(signal.ITIMER_REAL, _RETRY_TIME)

    sys.unraisablehook = on_discarded
