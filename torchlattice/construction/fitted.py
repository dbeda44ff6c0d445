"""What a lattice gains from a model that was fitted to a history: its dates, and a warning if it is not believable."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from torchlattice.lattice.lattice import WARNING, Lattice
from torchlattice.lattice.moments import moments
from torchlattice.tensors.autograd import as_array


def beside_its_history(lattice: Lattice, process: Any) -> Lattice:
    """Return the lattice with those additions. Any other process's lattice is returned as it is."""
    if (sample := _sample_of(process)) is None:
        return lattice
    from torchlattice.processes.choice.plausibility import Extent, doubts  # which loads pandas

    nodes = [as_array(stage) for stage in lattice.nodes[1:]]
    means, covariances = (as_array(part[1:]) for part in moments(lattice))
    deviations = np.sqrt(covariances.diagonal(axis1=1, axis2=2).clip(min=0))
    lowest, highest = (np.array([extreme(stage, 0) for stage in nodes]) for extreme in (np.min, np.max))
    found = doubts(Extent(lowest, highest, means, deviations), sample)
    for text in found:
        warnings.warn(text, stacklevel=3)
    # Dates add a column to a lattice's tables, which programs that use the first three models do not expect.
    dated = process._gives_dates or sample.schedule.period.timed
    dates = process.dates(lattice.steps) if dated else None
    return replace(lattice, dates=dates, notes=[*(WARNING + text for text in found), *lattice.notes])


def fitted_history(process: Any) -> Any:
    """The DataFrame that one of the package's models was fitted to, averaged if the model does so; else None."""
    sample = _sample_of(process)
    return None if sample is None else sample.table(process._averages)


def _sample_of(process: Any) -> Any:
    """The history of a `FittedModel`, or of a process that passes its attributes on to one; else None."""
    if (sample := getattr(process, "_sample", None)) is None:
        return None
    from torchlattice.processes.fitting.history_sample import HistorySample  # which loads pandas

    return sample if isinstance(sample, HistorySample) else None
