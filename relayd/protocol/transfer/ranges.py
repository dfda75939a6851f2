"""A set of whole numbers, such as the bytes of a file that have come, as ranges that exclude their ends."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator


class Ranges:
    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self._bounds: list[int] = []  # rising; starts and ends by turns
        for start, end in ranges:
            self.add(start, end)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._bounds[::2], self._bounds[1::2], strict=True)

    def __len__(self) -> int:
        return len(self._bounds) // 2

    def __contains__(self, number: int) -> bool:
        return bisect_right(self._bounds, number) % 2 == 1

    @property
    def total(self) -> int:
        return sum(self._bounds[1::2]) - sum(self._bounds[::2])

    @property
    def prefix(self) -> int:
        """The first number that is missing."""
        return self._bounds[1] if self._bounds and not self._bounds[0] else 0

    @property
    def end(self) -> int:
        return self._bounds[-1] if self._bounds else 0

    def add(self, start: int, end: int) -> None:
        if start < end:
            left, right = bisect_left(self._bounds, start), bisect_right(self._bounds, end)
            self._bounds[left:right] = [start] * (left % 2 == 0) + [end] * (right % 2 == 0)

    def within(self, start: int, end: int) -> list[tuple[int, int]]:
        cut = ((max(first, start), min(last, end)) for first, last in self)
        return [(first, last) for first, last in cut if first < last]

    def gaps(self, end: int) -> list[tuple[int, int]]:
        """What is missing from 0 up to there."""
        bounds = [0, *(bound for each in self.within(0, end) for bound in each), end]
        return [(first, last) for first, last in zip(bounds[::2], bounds[1::2], strict=True) if first < last]
