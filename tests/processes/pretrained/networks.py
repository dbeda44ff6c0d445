"""The tiny pretrained model, where it can be had, and a stand-in whose forecasts are known."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtri

TINY = "amazon/chronos-bolt-tiny"
NO_EXTRA = "the chronos extra is not installed"


def tiny_folder():
    """Only a missing extra or a failed download skips a test. A fault in loading the files must fail it."""
    pytest.importorskip("chronos", reason=NO_EXTRA)
    found = _download()
    if not isinstance(found, Path):
        pytest.skip(f"{TINY} cannot be downloaded: {type(found).__name__}")
    return found


@cache
def _download():
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download(TINY, "config.json")
        return Path(hf_hub_download(TINY, "model.safetensors")).parent
    except Exception as error:
        return error


class Autoregression:
    """Forecasts x' = memory x + a normal shock. `trend` makes its one-step forecasts alone carry on the last change."""

    levels = np.arange(1, 10) / 10
    longest_context = 2048

    def __init__(self, deviation=1.0, memory=1.0, trend=0.0, leads=64):
        self.deviation, self.memory, self.trend, self.leads = deviation, memory, trend, leads
        self.asked = 0

    def quantiles(self, contexts):
        self.asked += len(contexts)
        last = np.array([row[np.isfinite(row)][-1] for row in contexts])
        powers = self.memory ** np.arange(self.leads + 1)
        means = last[:, None] * powers[1:]
        means[:, 0] += self.trend * np.nan_to_num(contexts[:, -1] - contexts[:, -2])
        deviations = self.deviation * np.sqrt(np.cumsum(powers[:-1] ** 2))
        return means[:, :, None] + deviations[:, None] * ndtri(self.levels)
