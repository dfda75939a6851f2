"""Notices when a link's plan has come down to passing every live batch on as it came.

The fast path then opens and closes such batches too, with the same flags. Python still plans at least one
in each `LONGEST_LIFE`, and any loss or repair ends the habit.
"""

import math

from relayd.protocol.fast_path import LONGEST_LIFE

_STREAK = 4  # batches in a row. A plan that wants a spare packet for every other one never gets so far

NO_HABIT = 0, 0


class Habit:
    __slots__ = ("_planned_at", "_streak", "_target", "flags")

    def __init__(self) -> None:
        self.flags = NO_HABIT  # of an open batch's packets, and of the one that closes it
        self._streak, self._target, self._planned_at = 0, 0, -math.inf

    @property
    def rule(self) -> tuple[int, int]:
        return self.flags if self._streak >= _STREAK else NO_HABIT

    def holds_until(self, target: int) -> float:
        """For a flow with that delivery target."""
        return (
            self._planned_at + LONGEST_LIFE
            if self._streak >= _STREAK and target <= self._target
            else -math.inf
        )

    def on_plain_batch(self, opening: int, closing: int, target: int, now: float) -> None:
        """One has closed whole, with no spare packet and no question."""
        self._streak = self._streak + 1 if (self.flags, self._target) == ((opening, closing), target) else 1
        self.flags, self._target, self._planned_at = (opening, closing), target, now

    def interrupt(self) -> None:
        self._streak = 0
