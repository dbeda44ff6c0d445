"""How fast is it, and in how much memory, beside k-means, faiss and HiGHS on the same problem?"""

import itertools
import math
import sys
from collections.abc import Iterator
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from experiments.helpers import harness
from experiments.helpers.isolation import isolated, machine
from experiments.helpers.lattice_timings import OPTIONS
from experiments.helpers.timings import KINDS, SOLVERS
from torchlattice.cli.console import say
from torchlattice.errors import InputError, LatticeError
from torchlattice.tensors.inputs import resolve_device, whole_number

SIZES = tuple(dict.fromkeys(key for kind in KINDS.values() for key in kind.keys))
SETTINGS = ("solver", "kernel", "dtype", "device")
_SYMBOLS = {"parents": "K=", "samples": "L=", "nodes": "n=", "dim": "d=", "option": "", "steps": "T=", "paths": "N="}
_SYMBOLS |= {"years": "years=", "problems": "B="}
_FIGURES = ("seconds", "peak_mb", "objective", "residual", "price_error", "launches", "waits", "decompositions")

Row = dict[str, Any]


def experiment(config: Any, output: harness.Output) -> None:
    names = list(config.presets) if config.preset == "all" else _as_list(config.preset)
    names = [member for name in names for member in config.groups.get(name, [name])]
    for name in names:
        _require(name, "preset", config.presets)
    whole_number(config.repeats, "repeats")
    cases = [case for name in names for case in _cases(name, config)]
    about, rows, failures = machine(), [], []
    for number, case in enumerate(cases, 1):
        say(f"{number}/{len(cases)} {case['preset']}: {case['case']}, {case['setting']}, threads={case['threads']}")
        try:
            rows += [case | found | about for found in _measured(case, config)]
        except LatticeError as error:  # such as a solver that runs out of memory: the other cases still count
            failures.append(f"{case['case']}, {case['setting']}: {error}")
            say(f"  failed: {error}")
    if rows:
        table = output.table("benchmark", rows, show=False)
        shown = ["preset", "case", "setting", "threads", "method", *(key for key in _FIGURES if key in table)]
        say(table[shown].to_string(index=False, float_format="{:.6g}".format, na_rep=""))
        output.table("targets", verdicts(rows, config.presets))
        output.figure("scaling", scaling_plot(table))
        say(", ".join(f"{key} {value}" for key, value in about.items()))
    if failures:
        raise LatticeError(f"{len(failures)} of {len(cases)} cases failed, first {failures[0]}")


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _require(value: Any, key: str, choices: Any) -> None:
    if value not in list(choices):
        raise InputError(f"Unknown {key} {value!r}. Choose from {', '.join(choices)}.")


def _cases(name: str, config: Any) -> Iterator[Row]:
    preset = config.presets[name]
    keys = KINDS[preset["kind"]].keys
    threads = _as_list(config.threads or preset.get("threads") or machine()["cores"])
    choices = [_as_list(getattr(config, key)) for key in SETTINGS]
    for values, size, count in itertools.product(itertools.product(*choices), config.sizes or preset["sizes"], threads):
        if not isinstance(size, list) or len(size) != len(keys):
            raise InputError(f"For preset={name}, sizes is a list of [{', '.join(keys)}]; got {size!r} in it.")
        setting, sized = dict(zip(SETTINGS, values, strict=True)), dict(zip(keys, size, strict=True))
        for key, value in sized.items():
            if value is not None or preset["kind"] != "job":
                _require(value, key, OPTIONS) if key == "option" else whole_number(value, key)
        _require(setting["solver"], "solver", ["lagrangian", *SOLVERS])
        setting["device"] = str(resolve_device(setting["device"]))
        if setting["solver"] != "lagrangian":
            if values[1:3] != (choices[1][0], choices[2][0]):
                continue
            setting |= {"kernel": "torch", "dtype": "float64"}  # the paper's solvers have no others
        varied = [setting[key] for key, given in zip(SETTINGS, choices, strict=True) if len(given) > 1]
        labels = {
            "preset": name,
            "case": " ".join(f"{_SYMBOLS[key]}{value}" for key, value in sized.items() if value) or "default",
            "setting": " ".join(varied) or setting["device"],
        }
        yield labels | setting | {"threads": whole_number(count, "threads")} | sized


def _measured(case: Row, config: Any) -> list[Row]:
    preset = config.presets[case["preset"]]
    size = {key: case[key] for key in SIZES if key in case}
    arguments = {key: case[key] for key in SETTINGS} | {
        "kind": preset["kind"],
        "size": ({"paths": config.paths} if "option" in size else {}) | size,
        "counts": preset.get("counts", False),
        "repeats": {method: 1 if method in preset.get("once", ()) else config.repeats for method in preset["methods"]},
    }
    return isolated("experiments.helpers.timings:measure", arguments, case["threads"])


def verdicts(rows: list[Row], presets: dict[str, Any]) -> list[Row]:
    """Hold each measured figure against its preset's targets."""
    found = []
    for place, row in enumerate(rows):
        for target in presets[row["preset"]]["targets"]:
            if target["of"] != row["method"]:
                continue
            figure = target.get("figure", "seconds")
            value, what = row[figure], f"{figure}: {row['method']}"
            if "over" in target:
                rival = next(other for other in rows if other["method"] == target["over"] and _alike(row, other))
                value, what = value / rival[figure], f"{what} / {target['over']}"
            elif axis := target.get("along"):
                earlier = [one for one in rows[:place] if one["method"] == row["method"] and _alike(row, one, axis)]
                if not earlier:
                    continue
                value, what = value / earlier[-1][figure], f"{what} / at {axis}={earlier[-1][axis]}"
            least, most = target.get("least", -math.inf), target.get("most", math.inf)
            bound = f">= {least}" if "least" in target else f"<= {most}" if "most" in target else ""
            holds = "" if not bound or math.isnan(value) else "yes" if least <= value <= most else "NO"
            labels = {key: row[key] for key in ("preset", "case", "setting", "threads")}
            found.append(labels | {"figure": what, "measured": value, "target": bound, "holds": holds})
    return found


def _alike(one: Row, other: Row, but: str = "") -> bool:
    return all(one.get(key) == other.get(key) for key in ("preset", *SETTINGS, "threads", *SIZES) if key != but)


def scaling_plot(table: pd.DataFrame) -> Figure:
    """A panel per preset: lines where one size varies, and bars where the cases are of different kinds."""
    presets = list(table.groupby("preset", sort=False))
    columns = min(len(presets), 3)
    figure, panels = harness.subplots(math.ceil(len(presets) / columns), columns, squeeze=False)
    for panel in panels.flat[len(presets) :]:
        panel.remove()
    for panel, (name, rows) in zip(panels.flat, presets, strict=False):
        panel.set_title(name)
        if (rows["method"] == "round_trip").all():
            _plot_peaks(panel, rows)
            continue
        label = rows["method"]
        if rows["setting"].nunique() > 1:
            label = label + ", " + rows["setting"]
        if rows["threads"].nunique() > 1:
            label = label + ", threads=" + rows["threads"].astype(str)
        varied = [key for key in SIZES if key in rows and rows[key].nunique() > 1]
        is_line = len(varied) == 1 and varied != ["option"]
        seconds = rows.assign(label=label).pivot_table("seconds", varied if is_line else "case", "label", sort=False)
        if is_line:
            seconds.sort_index().plot(ax=panel, marker="o", loglog=True, ylabel="seconds")
            panel.set_xticks(seconds.index, [f"{size:,.0f}" for size in seconds.index])
            panel.set_xticks([], minor=True)
        else:
            seconds.plot.bar(ax=panel, rot=0, xlabel="", ylabel="seconds")
            panel.set_xticklabels([case.replace(" ", "\n") for case in seconds.index])
            for bars in panel.containers:
                panel.bar_label(bars, fmt="{:.2g}", fontsize="small")
            panel.margins(y=0.4)
        panel.legend(fontsize="small", frameon=False, ncols=1 if is_line else 3 if label.str.len().max() < 9 else 2)
    return figure


def _plot_peaks(panel: Any, rows: pd.DataFrame) -> None:
    peaks = rows.set_index("case").filter(like="_peak_mb").drop(columns="gpu_peak_mb", errors="ignore")
    peaks.columns = peaks.columns.str.removesuffix("_peak_mb")
    peaks.T.plot.bar(ax=panel, rot=0, ylabel="peak memory so far, MB")
    for bars in panel.containers:
        panel.bar_label(bars, fmt="{:.0f}", fontsize="small")
    panel.margins(y=0.4)
    panel.legend(fontsize="small", frameon=False)


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "benchmark"))
