"""`Findings`, the result of an audit, and the plain text that it prints as."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlattice.audit.model_errors import ModelErrors
from torchlattice.audit.verdicts import UNTESTED
from torchlattice.tables import text_table

PRINTED_STAGES = 14  # rows of a long lattice's table, so that it fits a screen
PRINTED_PAYOFFS = 8  # the worst ones


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Findings:
    """The audit of a lattice. In a field with `steps` rows, row t is the step from stage t to stage t + 1."""

    names: list[str]
    rules: list[str]
    verdicts: list[str]  # per variable
    problems: list[str]  # broken constraints
    warnings: list[str]  # what is allowed, but worth knowing
    forward_error: Tensor  # (steps, d), at the worst node, as a share of the variable's size
    phantom_profit: Tensor  # (steps, d), in the variable's units
    bond_profit: Tensor  # (steps, d), in basis points, on the bond of each rate that has a rule; NaN for the others
    row_error: Tensor  # (steps,)
    bound_error: Tensor  # (steps + 1, d), in the variable's units
    conditional_variance: list[Tensor]  # per step, (n_t, d)
    riskless: list[Tensor]  # per step, (n_t, d), bool
    interior: list[Tensor]  # per step, (n_t,), bool
    model: ModelErrors | None = None

    @property
    def ok(self) -> bool:
        """Whether forwards, rows and bounds all hold."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        parts = [self._headline()]
        if len(self.row_error):
            parts += filter(None, [self.variable_table(), self._step_table(), self.payoff_table()])
        remarks = [f"Problem: {text}" for text in self.problems] + [f"Warning: {text}" for text in self.warnings]
        return "\n\n".join([*parts, "\n".join(remarks)]).rstrip()

    def _headline(self) -> str:
        if not self.ok:
            return "The lattice FAILS the check."
        if UNTESTED in self.verdicts:
            return "The lattice holds its rows and bounds. Forwards are untested where it was given none."
        return "The lattice holds its forwards, rows and bounds."

    def payoff_rows(self) -> list[dict[str, str]]:
        """Each payoff at the stage where its error matters most, the worst first."""
        if self.model is None or not self.model.payoff_error:
            return []
        prices = self.model.by_payoff()
        shares = (prices.error.abs() - prices.noise) / prices.limit
        sizes, steps = torch.where(prices.judged(), shares, -torch.inf).max(0)
        names = list(self.model.payoff_error)
        return [
            {
                "payoff": names[payoff],
                "worst stage": str(int(steps[payoff]) + 1),
                "price error": format(prices.error[steps[payoff], payoff], "+.1%"),
                "standard error": format(prices.noise[steps[payoff], payoff], ".1%"),
                "at the last stage": format(prices.error[-1, payoff], "+.1%"),
            }
            for payoff in sizes.argsort(descending=True, stable=True).tolist()
            if sizes[payoff] > -torch.inf
        ]

    def payoff_table(self) -> str:
        if not (rows := self.payoff_rows()):
            return ""
        table = text_table({title: [row[title] for row in rows[:PRINTED_PAYOFFS]] for title in rows[0]}, left=1)
        return table if len(rows) <= PRINTED_PAYOFFS else f"{table}\n(the worst {PRINTED_PAYOFFS} of {len(rows)})"

    def bond_profit_cells(self) -> list[str]:
        """Per variable, the total in basis points, or nothing."""
        return ["" if math.isnan(total) else f"{total:,.2f}" for total in self.bond_profit.sum(0).tolist()]

    def variable_table(self) -> str:
        columns = {
            "variable": self.names,
            "verdict": self.verdicts,
            "forward rule": self.rules,
            "forward error": _cells(self.forward_error.amax(0), ".1e"),
            "phantom profit": _cells(self.phantom_profit.sum(0), ".2g"),
        }
        if any(profits := self.bond_profit_cells()):
            columns["bond profit, bp"] = profits
        if self.model is not None:
            columns["last std error"] = _cells(self.model.std_error[-1], "+.1%")
        return text_table(columns, left=3)

    def _step_table(self) -> str:
        columns = {
            "to stage": [str(t + 1) for t in range(len(self.row_error))],
            "forward error": _cells(self.forward_error.amax(1), ".1e"),
            "row error": _cells(self.row_error, ".1e"),
            "outside hull": [str(int((~inside).sum())) for inside in self.interior],
            "riskless": [str(int(flags.any(1).sum())) for flags in self.riskless],
        }
        if (model := self.model) is not None:
            columns |= {
                "std": _cells(_largest(model.std_error), "+.1%"),
                "correlation": _cells(_largest(model.correlation_error), "+.3f"),
                "skew": _cells(_largest(model.skew_error), "+.2f"),
                "kurtosis": _cells(_largest(model.kurtosis_error), "+.2f"),
                "quantile": _cells(_largest(model.quantile_error), "+.2f"),
                "distortion": _cells(model.distortion, ".2%"),
            }
        return stage_table(columns, self.forward_error)


def _largest(errors: Tensor) -> Tensor:
    rows = errors.flatten(1)
    return rows.gather(1, rows.abs().argmax(1, keepdim=True))[:, 0]


def _cells(values: Tensor, form: str) -> list[str]:
    return [format(value, form) for value in values.tolist()]


def spaced_steps(forward_error: Tensor, count: int) -> list[int]:
    """`count` evenly spaced steps, and the one with the worst forward error."""
    spaced = {round(row * (len(forward_error) - 1) / (count - 1)) for row in range(count)}
    return sorted(spaced | {int(forward_error.amax(1).argmax())})


def stage_table(columns: dict[str, list[str]], forward_error: Tensor) -> str:
    """A row per step; of a long lattice, evenly spaced steps and the one with the worst forward error."""
    steps = len(forward_error)
    if steps <= PRINTED_STAGES + 2:
        return text_table(columns)
    shown = spaced_steps(forward_error, PRINTED_STAGES - 1)
    table = text_table({title: [cells[t] for t in shown] for title, cells in columns.items()})
    return f"{table}\n({len(shown)} of {steps} stages, the worst forward error among them)"
