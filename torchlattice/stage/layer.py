"""`Quantizer`: `quantize` as a layer of a network, for a batch of problems."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlattice.errors import InputError, LatticeError
from torchlattice.inputs import as_tensor, whole_number
from torchlattice.stage.quantize import quantize
from torchlattice.stage.solvers import Solver


class Quantized(NamedTuple):
    nodes: Tensor  # (B, n, d)
    transitions: Tensor  # (B, K, n)
    objective: Tensor  # (B,)


class Quantizer(torch.nn.Module):
    """Solves a batch of stage problems, with the settings of `quantize`. It has no parameters.

    A problem that needs fewer than `nodes` nodes repeats its last one, with probability zero.
    """

    def __init__(
        self,
        nodes: int,
        *,
        scale: Any = None,
        lower: Any = None,
        upper: Any = None,
        solver: Solver | None = None,
        temperature: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.nodes = whole_number(nodes, "nodes")
        self._settings: dict[str, Any] = dict(
            scale=scale, lower=lower, upper=upper, solver=solver, temperature=temperature, seed=seed
        )

    def forward(self, samples: Any, forwards: Any = None, weights: Any = None) -> Quantized:
        """From samples (B, K, L, d), forwards (B, K, d) and weights (B, K)."""
        samples = as_tensor(samples, "samples")
        if samples.ndim != 4 or len(samples) == 0:
            raise InputError(
                f"samples must have shape (problems, parents, samples per parent, variables); got "
                f"{tuple(samples.shape)}. For one problem, pass samples[None] or call quantize."
            )
        batch = zip(samples, _rows(forwards, "forwards", samples), _rows(weights, "weights", samples), strict=True)
        results = []
        for number, (clouds, means, shares) in enumerate(batch):
            try:
                solution = quantize(clouds, means, self.nodes, weights=shares, **self._settings)
            except LatticeError as error:
                raise type(error)(f"Problem {number} of the batch: {error}") from None
            spare = self.nodes - len(solution.nodes)
            nodes = torch.cat([solution.nodes, solution.nodes[-1:].expand(spare, -1)])
            results.append((nodes, pad(solution.transitions, (0, spare)), solution.objective))
        return Quantized(*(torch.stack(parts) for parts in zip(*results, strict=True)))

    def extra_repr(self) -> str:
        return f"nodes={self.nodes}"


def _rows(value: Any, name: str, samples: Tensor) -> list[Tensor | None]:
    if value is None:
        return [None] * len(samples)
    value = as_tensor(value, name, samples.device)
    if value.shape[:1] != samples.shape[:1]:
        raise InputError(f"{name} must have a row for each of {len(samples)} problems; got shape {tuple(value.shape)}.")
    return list(value)
