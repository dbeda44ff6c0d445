"""The default solver's schedules: every round that it runs, and what the round is for.

    for `quantize`   SPREAD, ENCLOSE, ARRANGE, FIT, TIGHTEN while needed, FREEZE, BALANCE
    if it is small   RACE, ENCLOSE, ARRANGE, FIT, FREEZE, TIGHTEN while needed, SHARPEN, BALANCE
    for a lattice    the five QUICK rounds, and QUICK_FIT again while needed

A given start skips the rounds that spread and enclose. A round's numbers are in units in which the distortion per
direction is about 1. So at a temperature of 1 a sample is shared among all the nodes around it, and at 0.1 only samples
near a cell's boundary are shared.

The numbers are empirical, and trade time against distortion. After a change, run `experiments.benchmark`
and `experiments.hard_problems`.
"""

import math
from typing import NamedTuple


class Round(NamedTuple):
    temperature: float  # high: few local optima, but nodes are drawn together. Low: close to the true problem
    proximal: float  # mu. High: forwards may be missed, and nodes move freely. Low: forwards nearly hold
    iterations: int  # the most steps of the nodes; with 0, only the shifts move
    tolerance: float  # the round ends when a step gains less than this share of the distortion
    samples_per_node: float = math.inf  # early rounds need no precision, and use only some samples
    relocates: bool = True  # whether nodes that nothing reaches are first moved to where they are of use
    window: int = 3  # steps over which that gain is averaged, since a single short step proves nothing
    stragglers: float = 0.0  # the share of a batch that the round need not wait for


class AnnealingSchedule(NamedTuple):
    opening: tuple[Round, ...]  # run once each
    repeated: Round | None = None  # then run while the search falls short of its aims,
    repeats: int = 0  # at most so many times
    closing: tuple[Round, ...] = ()  # then run once each
    tightens: bool = False  # whether nearly exact forwards and bounds are among those aims

    def split(self) -> tuple["AnnealingSchedule", "AnnealingSchedule"]:
        """The first round, and all the rest."""
        return AnnealingSchedule(self.opening[:1]), self._replace(opening=self.opening[1:])


LAST = GIVEN = math.nan  # filled in when a schedule is made

# fmt: off
# For `quantize`, which wants the least distortion.
# Spread the nodes over the samples as k-means would, nearly ignoring the forwards.
SPREAD  = Round(temperature=0.8,   proximal=1.0,    iterations=25, tolerance=3e-4, samples_per_node=150)
# The same for a small problem, whose starts are ranked by it. With more heat and more of the forwards, it tells more.
RACE    = Round(temperature=1.0,   proximal=0.5,    iterations=25, tolerance=7e-5, samples_per_node=150, window=2)
# Let the forwards draw the outer nodes outwards, while the heat still lets nodes pass each other.
ENCLOSE = Round(temperature=0.5,   proximal=0.1,    iterations=25, tolerance=1e-4, samples_per_node=250)
# Settle which node lies where. The local optimum is chosen by the end of this round.
ARRANGE = Round(temperature=0.25,  proximal=0.03,   iterations=25, tolerance=1e-4, samples_per_node=500)
# Fit all samples, and not only the first ones.
FIT     = Round(temperature=0.12,  proximal=0.01,   iterations=20, tolerance=5e-5, window=2)
# Take out the heat's pull towards the centre. A small problem can afford a second step.
FREEZE  = Round(temperature=0.04,  proximal=0.003,  iterations=8,  tolerance=5e-5, window=2)
SHARPEN = Round(temperature=0.015, proximal=0.001,  iterations=8,  tolerance=2e-5, window=2)
# Repeated, with a higher penalty each time, while a forward or bound is far from holding. Rare, far parents need it.
# It goes back to FIT's temperature, since the nodes have some way to move.
TIGHTEN = Round(temperature=0.12,  proximal=0.005,  iterations=40, tolerance=1e-5)
# Leave the nodes, and solve the shifts until the forwards nearly hold, so that the last correction is tiny. It takes
# the temperature of the round before it, and a third of that round's mu.
BALANCE = Round(temperature=LAST,  proximal=LAST,   iterations=0,  tolerance=1e-8, relocates=False)

# For the further starts of a problem with few samples a node. Heat would lead them all to the same few optima, so
# these rounds begin cool, and descend into the optimum next to a random start.
QUENCH = (
          Round(temperature=0.15,  proximal=0.05,   iterations=20, tolerance=2e-4),
          Round(temperature=0.04,  proximal=0.005,  iterations=20, tolerance=1e-4),
          Round(temperature=0.005, proximal=0.001,  iterations=20, tolerance=1e-5),
)

# For a stage of a lattice. These do what their namesakes do, in fewer steps: matching the variance moves the nodes
# off the least distortion anyway. They need not cool further, since the stretch makes up for the heat's pull inwards.
QUICK_SPREAD  = Round(temperature=0.8,  proximal=0.5,   iterations=15, tolerance=1e-3, samples_per_node=250)
QUICK_ENCLOSE = Round(temperature=0.5,  proximal=0.1,   iterations=10, tolerance=1e-3, samples_per_node=250)
QUICK_ARRANGE = Round(temperature=0.4,  proximal=0.03,  iterations=12, tolerance=4e-4, samples_per_node=250)
# One more update of the stretch and of the rare nodes' multipliers, while it is cheap.
QUICK_MATCH   = Round(temperature=0.2,  proximal=0.01,  iterations=10, tolerance=4e-4, samples_per_node=250)
# Repeated while the variance is off or a node is too rare.
QUICK_FIT     = Round(temperature=0.12, proximal=0.005, iterations=8,  tolerance=4e-4)

# For `quantize(temperature=...)`, at the user's temperature: come close, and then within reach of Newton's method.
APPROACH = (
          Round(temperature=GIVEN, proximal=0.05,   iterations=40, tolerance=1e-5),
          Round(temperature=GIVEN, proximal=0.003,  iterations=60, tolerance=1e-6),
)
# fmt: on

# A forward or bound is loose if it is missed by more than this share of the root distortion.
LOOSE = 0.03
_TIGHTENINGS = 8  # each makes a penalty four times as high
# If a schedule's end cannot be made exact, or only at a cost, TIGHTEN goes on under a stricter limit. If that fails
# too, the search is stuck where the nodes cannot surround the forwards, and it starts again from nodes that do.
STRICTLY_LOOSE = 0.01
FURTHER_TIGHTENINGS = 6
TIGHTENINGS_AFTER_RESTART = 8
_STRAGGLERS = 0.25  # at a temperature they lose nothing, since Newton's method finishes every problem
_QUICK_WINDOW = 2  # a third step would cost up to a sixth more work, for under 0.1% of the distortion
# Among many nodes a few are always still settling, which keeps a round going for under 0.1% of the distortion.
_MANY_NODES = 400
_SHARE_OF_STEPS = 0.6
_QUICK_FITS = 3  # after the first


def for_quantize(has_start: bool, small: bool) -> AnnealingSchedule:
    """A `small` problem takes little time, and so gets more care."""
    rounds = _cooling(has_start)
    if small:
        rounds = [
            each._replace(iterations=2 * each.iterations, tolerance=each.tolerance / 4, window=_QUICK_WINDOW)
            for each in rounds
        ]
        rounds = [*(rounds if has_start else [RACE, *rounds[1:]]), SHARPEN]
    return _ending_exactly(*rounds)


def for_quench() -> AnnealingSchedule:
    return _ending_exactly(*(each._replace(window=_QUICK_WINDOW) for each in QUENCH[:-1]), QUENCH[-1])


def for_lattice(has_start: bool, nodes: int) -> AnnealingSchedule:
    opening = (*([] if has_start else [QUICK_SPREAD, QUICK_ENCLOSE]), QUICK_ARRANGE, QUICK_MATCH, QUICK_FIT)
    share = _SHARE_OF_STEPS if nodes > _MANY_NODES else 1
    opening = tuple(each._replace(window=_QUICK_WINDOW, iterations=round(share * each.iterations)) for each in opening)
    return AnnealingSchedule(opening, opening[-1]._replace(relocates=False), _QUICK_FITS)


def for_temperature(has_start: bool, temperature: float) -> AnnealingSchedule:
    """No node is relocated, since the solution must follow the data smoothly."""
    rounds = [each for each in _cooling(has_start) if each.temperature > temperature]
    rounds += [each._replace(temperature=temperature) for each in APPROACH]
    return AnnealingSchedule(tuple(each._replace(relocates=False, stragglers=_STRAGGLERS) for each in rounds))


def _cooling(has_start: bool) -> list[Round]:
    return [*([] if has_start else [SPREAD, ENCLOSE]), ARRANGE, FIT, FREEZE]


def _ending_exactly(*rounds: Round) -> AnnealingSchedule:
    """These rounds, with TIGHTEN before the last and BALANCE after it."""
    last = rounds[-1]
    balance = BALANCE._replace(temperature=last.temperature, proximal=last.proximal / 3)
    return AnnealingSchedule(rounds[:-1], TIGHTEN, _TIGHTENINGS, (last, balance), tightens=True)
