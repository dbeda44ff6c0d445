"""The benchmark's clock, which each timed method starts itself."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from experiments.helpers.launches import counted

Figures = dict[str, float]  # what a timed method returns


class Clock:
    """Times only what stands under `with clock():`, so that a method may prepare and judge its work untimed."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.seconds = device, math.nan
        self.counts: dict[str, int] | None = None  # while it is a dict, the work is counted in place of being timed

    def _now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        if self.counts is not None:
            with counted() as self.counts:
                yield
            return
        began = self._now()
        yield
        self.seconds = self._now() - began
