"""The one exception that planning raises."""


class PlanningError(ValueError):
    """An input makes no sense. The message names it, and says why and how to mend it."""
