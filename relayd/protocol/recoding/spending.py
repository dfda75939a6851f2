"""Keeps a link to a fixed budget, though packets go out before a batch's rank is final and after it was."""

# Batches' worth of unspent budget that later batches may use: the length of the sliding histogram, over which
# the plan itself evens out.
_MOST_SAVED = 256


class Spending:
    def __init__(self, budget: float, slack: int) -> None:
        """`slack` is how many packets the plan's own swings may put it ahead of the budget."""
        self.overspent = 0  # packets sent beyond the plan, which later batches go without
        self._budget, self._slack = budget, slack
        self._ahead = 0.0  # packets planned beyond the budget

    def on_batch(self) -> None:
        self._ahead = min(max(self._ahead - self._budget, -_MOST_SAVED * self._budget), 2 * self._slack)

    def first_round(self, planned: int, issued: int) -> int:
        """The packets to add, for a batch that had `issued` before it closed."""
        self._ahead += planned
        packets = max(planned - issued - self.overspent, 0)
        self.overspent += issued + packets - planned
        return packets

    def late_round(self, planned: int) -> int:
        """The same for rank that came after the close. It gives way if the plan is ahead of the budget."""
        return self.first_round(max(min(planned, int(self._slack - self._ahead)), 0), 0)
