"""One job of the command: fit a model or read paths, build and audit the lattice, run any store, and write all out."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchlattice.audit.check import check, with_model
from torchlattice.audit.findings import Findings, stage_table
from torchlattice.audit.model_errors import compare, further_batches, path_count
from torchlattice.cli import job_inputs, job_output
from torchlattice.cli.console import say, shown
from torchlattice.cli.job_solver import make_solver
from torchlattice.cli.progress import stage_progress
from torchlattice.cli.settings import NO_STORE, Settings, essential
from torchlattice.construction import sizes
from torchlattice.construction.build import build
from torchlattice.construction.fitted import fitted_history
from torchlattice.construction.from_paths import from_paths
from torchlattice.construction.given_paths import given_paths
from torchlattice.errors import ConvergenceError, InputError
from torchlattice.history.common.messages import counted, listed
from torchlattice.lattice.lattice import WARNING, Lattice, with_context
from torchlattice.lattice.sparse import arc_count
from torchlattice.lattice.transitions import arcs_of
from torchlattice.processes.fresh import paths_by_stage
from torchlattice.tensors.inputs import as_tensor, resolve_device, whole_number


def run_job(settings: Settings, folder: Path, command: str) -> dict[str, Any]:
    """Build the lattice that `settings` describe into `folder`, and return its figures for a sweep's table."""
    has_store = settings["store"] != NO_STORE
    if has_store:
        from torchlattice.cli import job_store  # which loads CVXPY

        job_store.require_sound(settings)
    with job_output.claimed(folder, settings):
        options = {
            "nodes": settings["nodes"],
            "budget": settings["budget"],
            "solver": make_solver(settings["solver"]),
            "seed": whole_number(settings["seed"], "seed", 0),
            "device": resolve_device(settings["device"]),
        }
        if settings["paths"]["file"] is None:
            lattice, truth = _from_process(settings, options, folder)
            count = path_count(lattice.steps, len(lattice.names))
            paths = paths_by_stage(truth, lattice.steps, count, options["seed"], options["device"])
            further: Iterable[Iterable[Tensor]] = further_batches(truth, paths, options["seed"])
        else:
            lattice, paths = _from_paths(settings, options)
            truth, further = paths, ()

        settings = settings | {"steps": lattice.steps}
        model = compare(lattice.nodes, lattice.probabilities, lattice.names, paths, further)
        findings = with_model(check(lattice), model, lattice)
        if not findings.ok:
            raise ConvergenceError(f"The lattice failed its audit, so nothing was written. {findings.problems[0]}")
        lattice = with_context(lattice, paths=paths, audit=model.to_dict())
        lattice = replace(lattice, config=essential(settings) | {"command": command})
        decisions = job_store.solve(lattice, settings, truth, folder / job_output.CHECKPOINT) if has_store else None
        files = job_output.write(lattice, settings, folder, decisions)
    say(_summary(lattice, findings))
    if decisions:
        say(decisions.summary())
    say("\n  ".join(["\nWrote", *map(shown, files)]))
    if earlier := job_output.left_over(folder, files):
        say(f"Left from an earlier job, and not of this lattice: {', '.join(map(shown, earlier))}")
    return {
        "total_nodes": sum(map(len, lattice.nodes)),
        "arcs": sum(map(arc_count, arcs_of(lattice.transitions))),
        "distortion": float(model.distortion.mean()),
        "forward_error": float(findings.forward_error.max()),
        "std_error": float(model.std_error[-1].abs().max()),
    } | (decisions.for_sweep() if decisions else {})


def _from_process(settings: Settings, options: Settings, folder: Path) -> tuple[Lattice, Any]:
    job_inputs.require_no_paths(settings)
    lengths = [len(settings[key]) for key in ("nodes", "samples") if isinstance(settings[key], list)]
    steps = [*lengths, job_inputs.DEFAULT_STEPS][0] if settings["steps"] is None else settings["steps"]
    steps = sizes.checked_steps(steps)
    process = job_inputs.make_process(settings, steps, say)
    options = options | {key: settings[key] for key in ("samples", "construction", "min_probability")}
    checkpoint = folder / job_output.CHECKPOINT
    say(f"Building to stage {steps}")
    if any(checkpoint.glob("stage-*")):
        say("Resuming: stages that an earlier run finished with the same data and settings are kept")
    with stage_progress(steps) as progress, warnings.catch_warnings():
        # The summary gives these.
        warnings.filterwarnings("ignore", "The (lattice takes|standard deviation of|history of) ")
        lattice = build(process, steps, checkpoint=checkpoint, progress=progress, **options)
    if (history := fitted_history(process)) is not None:
        notes = list(dict.fromkeys([*process.notes, *lattice.notes]))
        lattice = replace(lattice, dates=process.dates(steps), notes=notes)
        lattice = with_context(lattice, history=history, model=process.summary)
    return lattice, process


def _from_paths(settings: Settings, options: Settings) -> tuple[Lattice, Tensor]:
    array, keywords = job_inputs.load_paths(settings)
    paths = as_tensor(array, "paths")
    if (today := settings["paths"]["today"]) is not None:  # first, so that `steps` and the audit count it
        paths, _, doubts = given_paths(array, today, keywords["names"], None)
        for doubt in doubts:
            say(WARNING + doubt)
    held = paths.shape[1] - 1
    variables = listed(keywords["names"]) if keywords["names"] else counted(paths.shape[2], "variable")
    say(f"Read {counted(len(paths), 'path')} of {counted(held, 'step')}, in {variables}")
    if settings["steps"] is not None:
        if whole_number(settings["steps"], "steps") > held:
            raise InputError(f"steps={settings['steps']}, but the paths hold only {held}. Leave the key out.")
        paths = paths[:, : settings["steps"] + 1]
    with stage_progress(paths.shape[1] - 1) as progress, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The paths")  # the summary gives these
        lattice = from_paths(paths, progress=progress, **options, **keywords)
    return lattice, as_tensor(paths, "paths", options["device"])


def _summary(lattice: Lattice, findings: Findings) -> str:
    columns = {"stage": [str(stage) for stage in range(1, lattice.steps + 1)]}
    if lattice.dates:
        columns["date"] = lattice.dates[1:]
    columns["nodes"] = [str(len(nodes)) for nodes in lattice.nodes[1:]]
    if lattice.distortion:
        columns["distortion"] = [f"{distortion:.4f}" for distortion in lattice.distortion]
    columns["worst forward error"] = [f"{error:.1e}" for error in findings.forward_error.amax(1).tolist()]
    remarks = [f"Note: {note}" for note in lattice.notes if not note.startswith(WARNING)]
    remarks += [WARNING + text for text in findings.warnings]
    parts = [
        stage_table(columns, findings.forward_error),
        findings.variable_table(),
        findings.payoff_table(),
        "\n".join(remarks),
    ]
    return "\n" + "\n\n".join(filter(None, parts))
