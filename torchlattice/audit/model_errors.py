"""Comparing a lattice with the process that it stands for.

Fresh paths are paths of the process that the build has not seen. At each stage, the moments and quantiles of the
lattice's nodes, and the prices of payoffs, are compared with theirs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchlattice.audit.payoffs import DefaultOptions, OwnPayoffs, PayoffErrors, payoff_errors
from torchlattice.errors import InputError
from torchlattice.lattice.context import LEVELS
from torchlattice.processes.fresh import fresh_stages
from torchlattice.tensors.inputs import as_tensor
from torchlattice.tensors.neighbours.search import nearest

DISTORTION_PATHS = 4000  # distances cost paths x nodes, and their mean settles long before the tails do

MOST_PATHS = 20_000  # enough for a standard deviation to 0.5%
LEAST_PATHS = 2_000  # enough for one to 1.6%
MOST_PATH_VALUES = 10_000_000  # 80 MB
MOST_BATCHES = 25  # of paths in all, for prices; they tell one at the money to 0.2%
MOST_BATCH_VALUES = 30_000_000  # in all of those: a few seconds of drawing
ROUNDING = 1e-10  # a variable whose standard deviation is this share of its mean is constant

_BY_PAYOFF = ("payoff_error", "payoff_noise", "payoff_limit")
_STAND_INS = {"body_std_error": "std_error", "body_correlation_error": "correlation_error"}  # in an audit without them


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """How far a lattice is from fresh paths of its process. It is the `model` of the report that `check` returns.

    Row t is stage t + 1, and d is the number of variables. An error is the lattice's figure minus the paths', unless it
    is called relative, and includes the paths' sampling error. With 20,000 normal paths, that is 0.5% in a standard
    deviation. Each step of the paths has its mean moved to the forward, as the lattice's has.

    Attributes:
        std_error: (steps, d). The relative error of the standard deviation, so that -0.02 is 2% too little.
        correlation_error: (steps, d, d). The error of each correlation.
        skew_error: (steps, d). The error of the skewness.
        kurtosis_error: (steps, d). The error of the kurtosis.
        quantile_error: (steps, 7, d). The error of the quantiles at `levels`, in the paths' standard deviations.
        quantiles: (steps, 7, d). The paths' own quantiles at `levels`, in the variables' units.
        distortion: (steps,). The mean squared distance from a fresh path to the nearest node, in standard deviations,
            divided by the number of variables that vary.
        body_std_error: (steps, d). As `std_error`, with all values held between the paths' 1% and 99% quantiles.
        body_correlation_error: (steps, d, d). As `correlation_error`, with the values held in the same way.
        levels: (7,). The probabilities 0.01, 0.05, 0.25, 0.5, 0.75, 0.95 and 0.99.
        payoff_error: A dict by the payoff's name, of tensors (steps,). Each is the payoff's mean on the lattice over
            its mean on the paths, minus 1.
        payoff_noise: The standard errors of `payoff_error`, in the same form.
        payoff_limit: The error that earns a warning if it is also four standard errors, in the same form. It is 0.03,
            or 0.07 for the default far options. It is 0, for no warning, where the payoff has under half of its
            greatest worth, unless that is the last stage at which it pays.
    """

    std_error: Tensor
    correlation_error: Tensor
    skew_error: Tensor
    kurtosis_error: Tensor
    quantile_error: Tensor
    quantiles: Tensor
    distortion: Tensor
    body_std_error: Tensor
    body_correlation_error: Tensor
    levels: Tensor
    payoff_error: dict[str, Tensor]
    payoff_noise: dict[str, Tensor]
    payoff_limit: dict[str, Tensor]

    def by_payoff(self) -> PayoffErrors:
        """The payoffs' figures as columns, in the order of their names."""
        columns = ([*getattr(self, name).values()] for name in _BY_PAYOFF)
        return PayoffErrors(*(torch.stack(each, 1) if each else self.std_error[:, :0] for each in columns))

    def to_dict(self) -> dict[str, Any]:
        """As JSON data, to be saved with the lattice."""
        data = {name: errors.nan_to_num().tolist() for name, errors in vars(self).items() if name not in _BY_PAYOFF}
        for name in _BY_PAYOFF:
            data[name] = {payoff: row.nan_to_num().tolist() for payoff, row in getattr(self, name).items()}
        return data

    @classmethod
    def from_dict(cls, data: dict[str, Any], steps: int, dim: int) -> "ModelErrors":
        data = {name: data.get(other) for name, other in _STAND_INS.items()} | data
        arrays = [name for name in cls.__dataclass_fields__ if name not in _BY_PAYOFF]
        errors: dict[str, Any] = {name: as_tensor(data.get(name), f"The saved audit's {name}") for name in arrays}
        row, square, table = (steps, dim), (steps, dim, dim), (steps, len(LEVELS), dim)
        shapes = [row, square, row, row, table, table, (steps,), row, square, (len(LEVELS),)]
        fits = [tensor.shape for tensor in errors.values()] == shapes
        for name in _BY_PAYOFF:
            rows = data.get(name, {})
            errors[name] = {
                key: as_tensor(rows.get(key), f"The saved audit's {name}") for key in data.get("payoff_error", {})
            }
            fits = fits and all(tensor.shape == (steps,) for tensor in errors[name].values())
        if not fits:
            raise InputError("The audit saved with this lattice does not fit its shape. Build the lattice again.")
        return cls(**errors)


def path_count(steps: int, dim: int) -> int:
    """Return how many fresh paths to draw: fewer for a large lattice, to bound their memory."""
    return min(MOST_PATHS, max(LEAST_PATHS, MOST_PATH_VALUES // (steps * dim)))


def further_batches(process: Any, paths: Tensor, seed: int) -> Iterator[Iterable[Tensor]]:
    """Batches like the fresh `paths` of this seed, each drawn only if it is asked for."""
    for batch in range(1, min(MOST_BATCHES, MOST_BATCH_VALUES // paths.numel())):
        yield fresh_stages(process, paths.shape[1] - 1, len(paths), seed, paths.device, batch)


@torch.no_grad()
def compare(
    nodes: list[Tensor],
    probabilities: list[Tensor],
    names: list[str],
    paths: Tensor,
    further: Iterable[Iterable[Tensor]] = (),
    payoffs: OwnPayoffs | None = None,
) -> ModelErrors:
    """Compare the nodes of stages 1, 2, ... with `paths` (N, steps + 1, d). Prices may take `further` batches too."""
    levels = paths.new_tensor(LEVELS)
    measured = [_stage(nodes[t], probabilities[t], paths[:, t], levels) for t in range(1, len(nodes))]
    book = payoffs or DefaultOptions(paths, names)
    prices = payoff_errors(nodes, probabilities, book, chain([paths.unbind(1)], further))
    by_name = [dict(zip(book.names, figures.T, strict=True)) for figures in prices]
    return ModelErrors(*map(torch.stack, zip(*measured, strict=True)), levels, *by_name)  # type: ignore[call-arg, arg-type]


def _stage(nodes: Tensor, probabilities: Tensor, values: Tensor, levels: Tensor) -> tuple[Tensor, ...]:
    """The errors of one stage, from its nodes (n, d) and the paths' values (N, d)."""
    equal = torch.full_like(values[:, 0], 1 / len(values))
    probabilities = probabilities / probabilities.sum()
    std, *shape = _moments(values, equal)
    own_std, *own_shape = _moments(nodes, probabilities)
    shape_errors = (own - true for own, true in zip(own_shape, shape, strict=True))
    unit = torch.where(std > 0, std, torch.inf)

    quantiles = _quantiles(values, equal, levels)
    quantile_error = (_quantiles(nodes, probabilities, levels) - quantiles) / unit
    mean = values.mean(0)
    squares = _squared_distances((values[:DISTORTION_PATHS] - mean) / unit, (nodes - mean) / unit)
    distortion = torch.where(nodes.isnan().any(), torch.nan, squares.mean() / (std > 0).sum().clamp_min(1))

    wide = quantiles[-1] > quantiles[0]  # a variable that only ever jumps has no body to keep to
    least, most = torch.where(wide, quantiles[0], -torch.inf), torch.where(wide, quantiles[-1], torch.inf)
    body, own_body = _moments(values.clamp(least, most), equal), _moments(nodes.clamp(least, most), probabilities)
    body_errors = _relative(own_body[0], body[0]), own_body[1] - body[1]
    return _relative(own_std, std), *shape_errors, quantile_error, quantiles, distortion, *body_errors


def _relative(own: Tensor, true: Tensor) -> Tensor:
    return torch.where((true > 0) | (own != 0), own / true - 1, 0.0)


def _moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Standard deviation, correlation, skew and kurtosis; all 0 for a variable that is constant but for rounding."""
    mean = weights @ values
    std = (weights @ (values - mean).square()).sqrt()
    constant = std <= ROUNDING * mean.abs()
    scores = (values - mean) / torch.where(constant, torch.inf, std)
    squares = scores.square()
    skew, kurtosis = weights @ (squares * scores), weights @ squares.square()
    return torch.where(constant, 0.0, std), scores.T * weights @ scores, skew, kurtosis


def _quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Of each variable, the least value at which the running sum of `weights` reaches each level: (levels, d)."""
    ordered, order = values.T.contiguous().sort(1)
    shares = weights[order]
    found = torch.searchsorted(shares.cumsum(1), levels * shares.sum(1, keepdim=True))
    return ordered.gather(1, found.clamp_max(len(values) - 1)).T


def _squared_distances(points: Tensor, nodes: Tensor) -> Tensor:
    """From each of `points` (N, d) to the nearest of the `nodes` (n, d). In one variable, cells are intervals."""
    if nodes.shape[1] > 1:
        return nearest(points, nodes)[0]
    ordered = nodes[:, 0].sort().values
    return (points - ordered[torch.searchsorted((ordered[:-1] + ordered[1:]) / 2, points.contiguous())]).square()
