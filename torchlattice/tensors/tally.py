"""A running mean and its standard error, over draws that come in batches."""

import torch
from torch import Tensor


class Tally:
    """Draws have any one shape, and each entry is tallied by itself."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = torch.zeros((), dtype=torch.float64, device="cpu")
        self._squares = self.mean  # about the mean, so that a large level costs no digits

    def add(self, draws: Tensor) -> None:
        """Take in a batch, whose first axis runs over the draws."""
        mean = draws.mean(0)
        gap = mean - self.mean
        share = len(draws) / (self.count + len(draws))
        self._squares = self._squares + (draws - mean).square().sum(0) + gap.square() * self.count * share
        self.mean = self.mean + share * gap
        self.count += len(draws)

    @property
    def error(self) -> Tensor:
        """NaN for a single draw."""
        return (self._squares / (self.count * (self.count - 1))).sqrt()
