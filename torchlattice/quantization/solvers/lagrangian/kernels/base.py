"""What the two kernels share: the inner problem, the rules of its Newton iteration, and its result.

For one parent, with samples f_j and nodes F_i both measured from its forward, and a charge c_i on each node, find the
shift s that maximises

    mean_j softmin_i (|f_j - F_i|^2 + c_i - 2 s . F_i)  -  mu |s - s'|^2.

That is the solver's value for this parent, with the square |f_j + s - F_i|^2 multiplied out. In this form it stays
accurate in float32 when s is large. It is concave in s. Its gradient is -2 (sum_i P_i F_i + mu (s - s')), and its
Hessian is -2 (response + mu), where the response is 2 / temperature times the mean over the samples of the covariance
of the nodes that share each one.

The function is nearly piecewise linear at a low temperature, so Newton's steps stay within a trust radius.

A parent that holds the nodes' hull out against heavy cells needs a shift of thousands of cell radii. Next to such a
shift the temperature is nothing: the function is all kinks, float32 loses it, and Newton's method fails. So a parent's
temperature and trust radius can be multiplied by a `warming` factor. Its transitions hardly suffer, since on the hull
it is the geometry that sets them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchlattice.tensors.arcs import Arcs

PASSES = 16  # over a parent's samples, at most; from the last trial's shift, two or three are usual
WARMED_PASSES = 40  # a parent on the hull needs a few for each node that it takes up or drops
FIRST_RADIUS = 2.0  # about the distance to the next node
RADIUS_GROWTH = 2.5  # after a step that the radius cut short while the value was still rising steeply
# A step that overshot is cut back to where its slope is estimated to vanish, but within these shares of its length.
SHORTEST_CUT = 0.1
LONGEST_CUT = 0.6


class CentredClouds(NamedTuple):
    """The data of one problem or of a batch."""

    samples: Tensor  # (..., K, L, d), centred
    forwards: Tensor  # (..., K, d)
    weights: Tensor  # (..., K)


class InnerSolution(NamedTuple):
    """Each parent at its best shift. Whatever has no axis for the parents is their weighted sum."""

    transitions: Arcs
    shifts: Tensor  # (..., K, d)
    value: Tensor  # with the gain that one more step promises
    gradient: Tensor  # (..., n, d): half the value's derivative in the nodes
    mass: Tensor  # (..., n)
    cost: Tensor  # (..., n): each node's part of the mean squared distance to the samples
    response: Tensor  # (..., K, d, d): the derivative of the expected successor in the shift
    gain: Tensor | None = None  # that gain, where haste left it untested; never in a batch


class Terms(NamedTuple):
    """What a round sets for each parent."""

    previous: Tensor  # (..., K, d): s', the shifts after the last round
    proximal: Tensor  # (..., K): mu
    temperatures: Tensor  # (..., K), with any warming
    tolerances: Tensor  # (..., K), on the gain that one more step promises
    warming: Tensor | None = None  # (..., K)


class Kernel(ABC):
    """Holds the clouds in the layout that suits it, for a number of `nodes`."""

    is_compiled = False

    def __init__(self, clouds: CentredClouds, nodes: int) -> None:
        self.clouds, self.nodes = clouds, nodes

    @abstractmethod
    def solve(self, nodes: Tensor, charges: Tensor, shifts: Tensor, terms: Terms, hasty: bool = False) -> InnerSolution:
        """The best shifts, from these. If `hasty`, the kernel may leave the test of the tolerances to the caller."""


MakeKernel = Callable[[CentredClouds, int], Kernel]
