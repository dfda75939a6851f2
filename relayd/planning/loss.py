"""Loss models: stationary Markov chains that step once per packet, and netem's words for them."""

import math
import random
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, DecimalException
from itertools import accumulate

import numpy as np

from relayd.planning.errors import PlanningError

# Standard deviations by which bursts must be too few before a fit calls the loss bursty.
_SIGNIFICANCE = 3.0
_EXAMPLES = '"20%", "random 20%", "gemodel 6.25% 25%" or "state 5% 25% 10% 50% 1%"'


@dataclass(frozen=True)
class LossModel:
    """The losses on one link. Build one with `parse_loss`, `independent`, `markov_chain` or their kin.

    A packet sent in state s is lost with probability `state_loss[s]`, and the chain then moves to state n
    with probability `transitions[s][n]`. It spends the share `stationary[s]` of its time in state s.
    """

    transitions: tuple[tuple[float, ...], ...]
    state_loss: tuple[float, ...]
    stationary: tuple[float, ...]
    spec: str | None = field(default=None, compare=False)

    def __str__(self) -> str:
        """A SPEC that `parse_loss` turns back into this model, where netem has words for it."""
        return self.spec or f"{len(self.state_loss)}-state chain with {100 * self.loss_rate:.4g}% loss"

    @property
    def loss_rate(self) -> float:
        """The share of packets lost."""
        return min(1.0, sum(s * lost for s, lost in zip(self.stationary, self.state_loss, strict=True)))

    @property
    def mean_burst(self) -> float:
        """The mean length of a run of losses: 1 if nothing is lost, infinite if a run never ends."""
        if self.loss_rate == 0:
            return 1.0
        lost = np.array(self.state_loss)
        burst_ends = float((lost * self.stationary) @ np.array(self.transitions) @ (1 - lost))
        return self.loss_rate / burst_ends if burst_ends else math.inf

    def spaced(self, depth: int) -> "LossModel":
        """The losses that every `depth`-th packet meets, as when `depth` batches are interleaved."""
        if depth < 1:
            raise PlanningError(f"interleaving depth {depth} is below 1; use 1 for none")
        if depth == 1 or len(self.state_loss) == 1:
            return self
        steps = np.linalg.matrix_power(np.array(self.transitions), depth).clip(0, 1).tolist()
        # A periodic chain can fall apart when sampled, and then only we know its stationary state.
        if len(steps) == 2 and steps[0][1] + steps[1][0] > 0:
            return gilbert_elliott(steps[0][1], steps[1][0], self.state_loss[1], self.state_loss[0])
        return LossModel(tuple(map(tuple, steps)), self.state_loss, self.stationary)

    def all_lost(self, packets: int) -> float:
        """The probability that this many packets in a row are all lost."""
        if packets <= 0:
            return 1.0
        if len(self.state_loss) == 1:
            return self.state_loss[0] ** packets
        lose_one = np.array(self.state_loss)[:, None] * self.transitions
        return float((self.stationary @ np.linalg.matrix_power(lose_one, packets)).sum())

    def sampler(self, rng: random.Random) -> Callable[[], bool]:
        """A function that says whether each next packet is lost, starting in the stationary state."""
        draw, state_loss = rng.random, self.state_loss
        if len(state_loss) == 1:
            rate = state_loss[0]
            return lambda: draw() < rate
        thresholds = [list(accumulate(row[:-1])) for row in self.transitions]
        state = bisect_right(list(accumulate(self.stationary[:-1])), draw())

        def lost() -> bool:
            nonlocal state
            state = bisect_right(thresholds[state], draw())
            return draw() < state_loss[state]

        return lost


def independent(rate: float) -> LossModel:
    """Each packet is lost with probability `rate`, whatever happened before."""
    rate = _probability("loss rate", rate)
    return LossModel(((1.0,),), (rate,), (1.0,), _percent(rate))


def gilbert_elliott(
    p: float, r: float | None = None, bad_loss: float = 1.0, good_loss: float = 0.0
) -> LossModel:
    """netem's `gemodel p r 1-h 1-k`: the link turns bad with probability `p`, and good again with `r`."""
    p = _probability("p", p)
    r = 1 - p if r is None else _probability("r", r)
    bad_loss, good_loss = _probability("bad_loss", bad_loss), _probability("good_loss", good_loss)
    bad = p / (p + r) if p else 0.0
    if p + r == 1 or p == 0 or r == 0 or bad_loss == good_loss:
        return independent(good_loss + bad * (bad_loss - good_loss))
    shown = [p, r, bad_loss, good_loss][: 4 if good_loss else 3 if bad_loss < 1 else 2]
    spec = " ".join(["gemodel", *map(_percent, shown)])
    return LossModel(((1 - p, p), (r, 1 - r)), (good_loss, bad_loss), (r / (p + r), bad), spec)


def four_state(
    p13: float, p31: float | None = None, p32: float = 0.0, p23: float = 1.0, p14: float = 0.0
) -> LossModel:
    """netem's `state p13 p31 p32 p23 p14`, where pij is the probability of moving from state i to j.

    Packets arrive in state 1 (between bursts) and 2 (within one). They are lost in state 3 (within a burst)
    and 4 (a lone loss, which always returns to 1).
    """
    given = {"p13": p13, "p31": 1 - p13 if p31 is None else p31, "p32": p32, "p23": p23, "p14": p14}
    p13, p31, p32, p23, p14 = values = [_probability(name, value) for name, value in given.items()]
    for names, leaving in (("p13 + p14", p13 + p14), ("p31 + p32", p31 + p32)):
        if leaving > 1 + 1e-12:
            raise PlanningError(f"{names} is {100 * leaving:g}%; the ways out of a state cannot pass 100%")
    if p32 == 0 and p14 == 0:
        return gilbert_elliott(p13, p31)
    transitions = (
        (max(0.0, 1 - p13 - p14), 0.0, p13, p14),
        (0.0, 1 - p23, p23, 0.0),
        (p31, p32, max(0.0, 1 - p31 - p32), 0.0),
        (1.0, 0.0, 0.0, 0.0),
    )
    spec = " ".join(["state", *map(_percent, values)])
    return LossModel(transitions, (0.0, 0.0, 1.0, 1.0), _stationary(transitions), spec)


def markov_chain(transitions: Sequence[Sequence[float]], state_loss: Sequence[float]) -> LossModel:
    """Any finite chain. If its long run depends on where it starts, it starts in state 0."""
    losses = tuple(_probability(f"loss in state {s}", lost) for s, lost in enumerate(state_loss))
    states = len(losses)
    if not states or len(transitions) != states or any(len(row) != states for row in transitions):
        raise PlanningError("a chain needs a square matrix of transitions and one loss rate for each row")
    rows = []
    for state, given in enumerate(transitions):
        row = [_probability(f"a transition from state {state}", value) for value in given]
        if abs(sum(row) - 1) > 1e-9:
            raise PlanningError(f"transitions from state {state} sum to {sum(row):g}; they must sum to 1")
        rows.append(tuple(value / sum(row) for value in row))
    if states == 1:
        return independent(losses[0])
    if states == 2:
        return gilbert_elliott(rows[0][1], rows[1][0], losses[1], losses[0])
    return LossModel(tuple(rows), losses, _stationary(rows))


def parse_loss(spec: str) -> LossModel:
    """Read netem's words: `20%`, `random 20%`, `gemodel p [r [1-h [1-k]]]` or `state p13 [p31 ...]`."""
    words = spec.lower().replace("%", "% ").replace(" %", "%").split()
    if words[:1] == ["loss"]:
        del words[0]
    kind = words.pop(0) if words and words[0].isalpha() else "random"
    builders: dict[str, tuple[Callable[..., LossModel], int]] = {
        "random": (independent, 1),
        "gemodel": (gilbert_elliott, 4),
        "state": (four_state, 5),
    }
    if kind not in builders or not words:
        raise PlanningError(f'"{spec}" is not a loss model; write one like {_EXAMPLES}')
    build, most = builders[kind]
    values = [_parse_percent(word) for word in words]
    if kind == "random" and len(values) == 2:
        raise PlanningError(f'"{spec}" has a correlation, which netem deprecates; write "gemodel P% R%"')
    if len(values) > most:
        raise PlanningError(f'"{spec}" has {len(values)} percentages; {kind} takes at most {most}')
    return build(*values)


def fit_counts(total: float, lost: float, bursts: float) -> LossModel:
    """The simplest model for `total` packets, of which `lost` were lost in `bursts` runs.

    That is independent loss, unless the runs are too long for chance. Then it is the simple Gilbert model
    with the same loss rate and mean burst. The counts may be fractions, as from a decaying average.
    """
    if not (0 <= lost <= total * (1 + 1e-9) < math.inf and 0 <= bursts < math.inf):
        raise PlanningError(f"{lost} lost of {total} packets in {bursts} bursts is not a possible count")
    rate = min(1.0, lost / total) if total else 0.0
    bursts = max(bursts, 1.0)
    # The Wald-Wolfowitz runs test. The allowance of one run keeps a lone pair of rare losses from passing it.
    expected, deviation = lost * (1 - rate), math.sqrt(total) * rate * (1 - rate)
    if expected - bursts <= _SIGNIFICANCE * deviation + 1:
        return independent(rate)
    return gilbert_elliott(bursts / (total - lost), bursts / lost)


def _stationary(transitions: Sequence[Sequence[float]]) -> tuple[float, ...]:
    # Staying put half the time removes any period and keeps the long-run shares. Squaring never subtracts,
    # so it stays accurate for states that are rare or unreachable, where a linear solve is singular.
    steps = (np.array(transitions) + np.eye(len(transitions))) / 2
    for _ in range(64):
        steps = steps @ steps
        steps /= steps.sum(axis=1, keepdims=True)
    return tuple(steps[0].tolist())


def _probability(name: str, value: float) -> float:
    if not 0 <= value <= 1:
        raise PlanningError(f"{name} is {value}; a probability lies between 0 and 1")
    return abs(float(value))


# Percentages pass through Decimal so that printing and parsing are exact inverses.
def _percent(probability: float) -> str:
    return f"{Decimal(repr(probability)).scaleb(2):f}%"


def _parse_percent(word: str) -> float:
    try:
        number = Decimal(word.removesuffix("%"))
        in_range = 0 <= number <= 100
    except DecimalException:
        raise PlanningError(f'"{word}" is not a percentage; write one like "20%" or "0.5%"') from None
    if not in_range:
        raise PlanningError(f'"{word}" is out of range; write a percentage from 0% to 100%')
    if word.endswith("%"):
        return float(number.scaleb(-2))
    if 0 < number <= 1:
        meant = _percent(float(number))
        raise PlanningError(
            f'"{word}" is ambiguous (netem reads it as {word}%); write "{meant}" or "{word}%"'
        )
    raise PlanningError(f'"{word}" has no unit; write "{word}%"')
