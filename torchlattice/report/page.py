"""Writing the report of a lattice: one HTML file with no scripts and no links to anything else.

The lattice is audited afresh, and the findings, tables and pictures are put into `templates/report.html`.
"""

import json
import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import yaml

from torchlattice.audit.check import check, with_saved_model
from torchlattice.audit.findings import Findings
from torchlattice.audit.model_errors import path_count
from torchlattice.construction.fitted import fitted_history
from torchlattice.errors import InputError
from torchlattice.files.replacing import replacing
from torchlattice.lattice.lattice import WARNING, Lattice, with_context
from torchlattice.processes.fresh import paths_by_stage
from torchlattice.report import diagnostics, html
from torchlattice.report.plot import variable_figure
from torchlattice.report.style import CHART_BYTES, data_url
from torchlattice.report.view import LatticeView
from torchlattice.version import __version__

MAX_DRAWN = 30  # variables; the verdict covers them all
_CHOICE = "Chose model="  # how the note of `choose_model` begins; it is no warning
_VARIABLE_BYTES = 2_400_000  # for all variables' pictures, which keeps the page under 5 MB


class _Compact(yaml.SafeDumper):
    """Lists run along the line, since one may have an entry for each step."""


_Compact.add_representer(list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True))


def write_report(
    lattice: Lattice,
    path: str | os.PathLike[str],
    process: Any = None,
    history: pd.DataFrame | None = None,
    store: dict[str, Any] | None = None,
) -> None:
    """`store` is the section on a gas store's decisions, from `policy_plots.section`."""
    lattice, findings = _examine(lattice, process, history)
    view = LatticeView(lattice)
    config = json.loads(json.dumps(lattice.config, default=str))
    command = config.pop("command") if isinstance(config.get("command"), str) else None
    notes = [note.removeprefix(WARNING) for note in lattice.notes]
    choice = next((note for note in notes if note.startswith(_CHOICE)), None)
    page = html.render(
        "report.html",
        lattice=lattice,
        findings=findings,
        facts=html.facts(view),
        headline=html.headline(findings),
        variables=html.verdicts(view, findings),
        warnings=list(dict.fromkeys(findings.warnings + [note for note in notes if note != choice])),
        choice=choice,
        pictures=_pictures(view, findings) if view.drawable else None,
        stages=html.stages(view, findings),
        prices=findings.payoff_rows(),
        model={title: html.model_table(part) for title, part in lattice.context.model.items()},
        store=store,
        command=command,
        config=yaml.dump(config, Dumper=_Compact, allow_unicode=True, sort_keys=False, width=110) if config else None,
        version=__version__,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")


def _examine(lattice: Lattice, process: Any, history: pd.DataFrame | None) -> tuple[Lattice, Findings]:
    """Audit the arrays afresh. The model's side comes from `process`, or else from what the lattice carries."""
    lattice = with_context(lattice, history=fitted_history(process) if history is None else history)
    if process is None:
        return lattice, with_saved_model(check(lattice), lattice)
    findings = check(lattice, process)
    count = path_count(lattice.steps, len(lattice.names))
    paths = paths_by_stage(process, lattice.steps, count, 0, lattice.nodes[0].device) if findings.model else None
    summary = getattr(process, "summary", None)
    if not isinstance(summary, dict) or not summary:
        return with_context(lattice, paths=paths, model={}), findings
    # A fitted model also knows its calendar, and what was capped in the fit.
    if lattice.dates is None and callable(getattr(process, "dates", None)):
        with suppress(InputError):
            lattice = replace(lattice, dates=process.dates(lattice.steps))
    lattice = replace(lattice, notes=[*getattr(process, "notes", ()), *lattice.notes])
    return with_context(lattice, paths=paths, model=summary), findings


def _pictures(view: LatticeView, findings: Findings) -> dict[str, Any]:
    drawn = range(min(len(view.lattice.names), MAX_DRAWN))
    return {
        "variables": [data_url(variable_figure(view, number), _VARIABLE_BYTES // len(drawn)) for number in drawn],
        "pairs": [_pair(view, pair) for pair in diagnostics.chosen_pairs(view)],
        "transitions": data_url(diagnostics.transition_figure(view), CHART_BYTES),
        "pooled": max(map(len, view.nodes)) > diagnostics.MOST_CELLS,
        "errors": data_url(diagnostics.error_figure(view, findings), CHART_BYTES),
    }


def _pair(view: LatticeView, pair: tuple[int, int]) -> dict[str, Any]:
    def correlation(covariances: np.ndarray | None) -> str | None:
        return None if covariances is None else html.number(view.last_correlations(covariances)[pair], ".2f")

    return {
        "across": view.lattice.names[pair[0]],
        "up": view.lattice.names[pair[1]],
        "correlation": correlation(view.covariances),
        "model": correlation(view.lattice.context.covariances),
        "picture": data_url(diagnostics.pair_figure(view, pair), CHART_BYTES),
    }
