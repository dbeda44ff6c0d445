"""The text of the report and of the notebook view: the headline and the tables, and the templates that they fill.

Everything that a template prints is escaped. This module draws nothing, so a notebook view does not load matplotlib.
"""

import math
from collections.abc import Mapping
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from torchlattice.audit.findings import Findings, spaced_steps
from torchlattice.audit.verdicts import UNTESTED
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import arc_count
from torchlattice.report.view import HIGH, LOW, LatticeView

_TEMPLATES = Environment(
    loader=PackageLoader("torchlattice.report"),
    autoescape=True,
    undefined=StrictUndefined,
)

Row = dict[str, str]
ABSENT = "–"

MOST_ROWS = 400  # of the table of stages, which so has every day of a year
_SPACED_ROWS = 100  # of a longer lattice's
_LEAST_FIXED, _MOST_FIXED = 1e-4, 1e12  # outside these, a number is easier to read with an exponent
_ROUNDING = 1e-9  # a range this small beside the values is not worth more digits


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values).lstrip()


def notebook_view(lattice: Lattice) -> str:
    view = LatticeView(lattice)
    return render("notebook.html", lattice=lattice, facts=facts(view), rows=_last_stage_rows(view))


def facts(view: LatticeView) -> list[str]:
    lattice = view.lattice
    arcs = sum(map(arc_count, view.transitions))
    counts = {"variable": len(lattice.names), "step": lattice.steps, "node": sum(map(len, view.nodes)), "arc": arcs}
    dates = [f"{lattice.dates[0]} to {lattice.dates[-1]}"] if lattice.dates else []
    return dates + [f"{count:,} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items()]


def headline(findings: Findings) -> str:
    if not findings.ok:
        return "This lattice fails its check"
    free = findings.verdicts.count("arbitrage-free")
    count = len(findings.verdicts)
    if UNTESTED in findings.verdicts:
        return "Untested: no forwards were given" if free == 0 else f"Arbitrage-free in {free} of {count} variables"
    if free == count:
        return "Arbitrage-free" if count == 1 else "Arbitrage-free in every variable"
    if free == 0:
        return "Mean-preserving only: no market forwards were given"
    return f"Arbitrage-free in {free} of {count} variables, mean-preserving in the rest"


def _last_stage_rows(view: LatticeView) -> list[Row]:
    """Per variable: where it starts, and where it stands at the last stage."""
    rows = []
    for variable, name in enumerate(view.lattice.names):
        start, mean = view.means[[0, -1], variable]
        low, high = view.quantiles[-1, [LOW, HIGH], variable]
        values = {"start": start, "mean": mean, "low": low, "high": high}
        decimals = _decimals(max(map(abs, values.values())), high - low)
        rows.append({"name": name} | {key: number(value, decimals) for key, value in values.items()})
    return rows


def verdicts(view: LatticeView, findings: Findings) -> list[Row]:
    ratios = view.deviation_ratios()
    rows = _last_stage_rows(view)
    for variable, row in enumerate(rows):
        row["verdict"] = findings.verdicts[variable]
        row["rule"] = findings.rules[variable]
        row["variance"] = ABSENT if ratios is None else number(ratios[-1, variable] ** 2, ".1%")
        row["error"] = number(float(findings.forward_error[:, variable].max()), ".1e")
        row["profit"] = number(float(findings.phantom_profit[:, variable].sum()), ".2g")
    return rows


def stages(view: LatticeView, findings: Findings) -> list[Row]:
    lattice = view.lattice
    rows = []
    for step in (
        range(lattice.steps) if lattice.steps <= MOST_ROWS else spaced_steps(findings.forward_error, _SPACED_ROWS)
    ):
        arcs = view.transitions[step]
        row = {"stage": str(step + 1)} | ({"date": lattice.dates[step + 1]} if lattice.dates else {})
        row |= {"nodes": f"{arcs.count:,}", "arcs in": f"{arc_count(arcs):,}"}
        row["forward error"] = number(float(findings.forward_error[step].max()), ".1e")
        row["row error"] = number(float(findings.row_error[step]), ".1e")
        if (model := findings.model) is not None:
            for title, errors, form in (
                ("standard deviation", model.std_error, "+.1%"),
                ("correlation", model.correlation_error, "+.3f"),
                ("skew", model.skew_error, "+.2f"),
                ("kurtosis", model.kurtosis_error, "+.2f"),
            ):
                row[title] = number(max(errors[step].flatten().tolist(), key=abs), form)
            row["distortion"] = number(float(model.distortion[step]), ".2%")
        rows.append(row)
    return rows


def model_table(part: Any) -> list[Row]:
    """A part of a model's summary (records, one record or a plain value) as rows that share their columns."""
    items = part if isinstance(part, list) else [part]
    records = [item if isinstance(item, Mapping) else {"": item} for item in items]
    columns = dict.fromkeys(key for record in records for key in record)
    return [{str(key).replace("_", " "): _cell(record.get(key)) for key in columns} for record in records]


def number(value: float, form: str) -> str:
    return format(value, "z" + form if form[0] != "+" else "+z" + form[1:]) if math.isfinite(value) else ABSENT


def _decimals(size: float, width: float) -> str:
    """One format for a variable's values: four digits, and more if its range would otherwise not show."""
    if not _LEAST_FIXED <= size < _MOST_FIXED:
        return ".4g"
    digits = 3 - math.floor(math.log10(size))
    if width > _ROUNDING * size:
        digits = max(digits, 1 - math.floor(math.log10(width)))
    return f",.{max(digits, 0)}f"


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number(value, ",.0f" if 1e4 <= abs(value) < _MOST_FIXED else ".4g")
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value)) or ABSENT
    return ABSENT if value is None else str(value)
