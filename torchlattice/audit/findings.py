"""`Findings`, the result of an audit, and the plain text that it prints as."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlattice.audit.model_errors import ModelErrors
from torchlattice.audit.tables import text_table
from torchlattice.audit.verdicts import UNTESTED

PRINTED_STAGES = 14  # rows of a long lattice's table, so that it fits a screen
PRINTED_PAYOFFS = 8  # the worst ones


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Findings:
    """The report that `check` returns. It prints as a summary, and is true in an `if` when it is `ok`.

    Below, d is the number of variables and n the number of nodes that a step leaves from. Row or item t is the step
    from stage t to stage t + 1. If the lattice's arrays do not fit one another, the figures are empty.

    Attributes:
        names: The name of each variable.
        rules: The name of the forward rule that each variable was held to, which is `"mean"` where there is no market
            rule.
        verdicts: One of the following for each variable.

            - `"arbitrage-free"`: it has a market rule, and each node's expected successor is its forward. Under the
              rule `bond`, that holds for its bond's price.
            - `"mean-preserving"`: it has no market rule, and each expected successor is the model's own mean.
            - `"admits a martingale measure"`: it misses its forwards, but other positive probabilities on the same arcs
              would hold them. No trade is a sure gain, yet an optimiser expects a profit.
            - `"open to arbitrage"`: it misses its forwards, and at some node a position in the variables gains on some
              arc and loses on none.
            - `"means not preserved"`: it has no market rule, and misses the stored means or the process's.
            - `"untested"`: the lattice was made without forwards, and `check` was given no process or forwards.
            - `"invalid"`: a row is negative or does not sum to 1, a node is out of bounds, or a number is not finite.

        problems: A sentence for each broken constraint, which names the stage, the node and the variable.
        warnings: A sentence for each thing that is allowed but worth knowing, such as a price, a standard deviation or
            a correlation far from the model's, or nodes that are unreachable, repeated or riskless.
        forward_error: (steps, d). The gap between expected successor and forward at the worst node, as a share of the
            variable's size.
        phantom_profit: (steps, d). What a trader who is limited to one unit, long or short, expects to earn from those
            gaps. It is in the variable's units, and is not discounted.
        bond_profit: (steps, d). What one unit of money in a rate's bond, long or short, expects to earn above cash, in
            basis points. It is NaN for a variable that is not a rate with a rule, and for all if `check` was given
            `forwards`.
        row_error: (steps,). How far the worst row of transitions is from summing to 1, or the size of the most negative
            entry if that is larger.
        bound_error: (steps + 1, d). How far the worst node of each stage is out of bounds, in the variable's units.
        conditional_variance: For each step, the variance (n, d) of each node's successors.
        riskless: For each step, whether that variance is under 1e-4 of the stage's mean one, as booleans (n, d).
        interior: For each step, whether each node's forward is in the relative interior of the convex hull of its
            successors, as booleans (n,). Where it is not, there is an arbitrage.
        model: The comparison with the process's fresh paths, as `ModelErrors`. It is None without a process.
    """

    names: list[str]
    rules: list[str]
    verdicts: list[str]
    problems: list[str]
    warnings: list[str]
    forward_error: Tensor
    phantom_profit: Tensor
    bond_profit: Tensor
    row_error: Tensor
    bound_error: Tensor
    conditional_variance: list[Tensor]
    riskless: list[Tensor]
    interior: list[Tensor]
    model: ModelErrors | None = None

    @property
    def ok(self) -> bool:
        """Whether there are no `problems`, whatever the `warnings`.

        The forwards, rows and bounds then all hold, and so do the process's start and means if they were tested.
        """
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
