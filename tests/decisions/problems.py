"""Small problems, and their optimum by one linear program on the whole tree, which shares no code with SDDP."""

from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import torch
from hypothesis import strategies as st

import torchlattice as tl

CURVE = [28, 26, 25, 26, 27, 29, 31, 36, 38, 37, 33, 29]
TERMS = {"volume": (-30, 50), "capacity": 100, "inventory": 20, "total": (0, 0), "cost": 0.2}  # those of `store`

risks = st.none() | st.builds(tl.CVaR, st.floats(0.05, 0.95), st.sampled_from([0.3, 0.7, 1.0]))


def gas(volatility=0.8, spot=30.0):
    return tl.MeanReverting(spot, volatility, 4.0, dt=1 / 12, curve=CURVE, positive=True, names=["gas"])


def store(s, fee=0.2):
    """It must end as it began, which takes feasibility cuts."""
    level, sold = s.state("level", initial=20, lower=0, upper=100), cp.Variable(name="sold")
    limits = [sold >= -30, sold <= 50] if s.t else [sold == 0]
    limits += [level.after == level.before - sold] + [level.after == 20] * s.last
    return cp.Problem(cp.Maximize(s.value("gas") * sold - fee * cp.abs(sold)), limits)


def reservoir(s, wetness=1.0):
    """The variable is an inflow here. The levels are continuous, so the policy visits many."""
    water, used = s.state("water", initial=30, lower=0, upper=60), cp.Variable(bounds=[0, 35], name="used")
    inflow = s.value(lambda values, t: wetness * values[:, 0])
    cost = cp.maximum(35 - used, 3 * (30 - used), 8 * (25 - used))
    return cp.Problem(cp.Minimize(cost), [water.after <= water.before + inflow - used])


def load_blocks(s, blocks=60):
    """Two reservoirs serve a load in many blocks. Their losses are random, and ties abound."""
    water, released = s.state("water", [30, 50], 0, [60, 90]), cp.Variable(2, bounds=[0, 40], name="released")
    hydro, thermal = cp.Variable(blocks, nonneg=True, name="hydro"), cp.Variable((2, blocks), nonneg=True)
    kept = s.value(lambda values, t: 1 - values[:, 0] / 500) * water.before
    limits = [water.after <= kept + s.value("gas") * np.array([0.3, 0.5]) - released, thermal[0] <= 12]
    limits += [cp.sum(hydro) <= blocks * cp.sum(released), hydro + cp.sum(thermal, 0) >= np.linspace(40, 80, blocks)]
    return cp.Problem(cp.Minimize(cp.sum(np.array([1.0, 4.0]) @ thermal) / blocks), limits)


def exact_store(lattice, discount=1.0):
    return tl.swing(lattice, lambda values, t: values[:, 0], discount=discount, **TERMS).value


def prices():
    """A fixed lattice of one variable, with a zero arc."""
    nodes = [[30.0], [26.0, 33.0], [22.0, 30.0, 39.0], [25.0, 36.0]]
    transitions = [[[0.5, 0.5]], [[0.6, 0.4, 0.0], [0.1, 0.4, 0.5]], [[0.7, 0.3], [0.5, 0.5], [0.2, 0.8]]]
    return tl.Lattice(nodes=nodes, transitions=transitions, names=["gas"])


def random_lattice(random, steps, most_nodes, variables=3):
    """Values between 0.5 and 1.5, and a third of the arcs missing, so that some nodes cannot be reached."""
    sizes = [1, *random.integers(2, most_nodes + 1, steps)]
    transitions = []
    for parents, children in pairwise(sizes):
        weights = random.uniform(0.1, 1, (parents, children)) * (random.random((parents, children)) > 1 / 3)
        weights[np.arange(parents), random.integers(children, size=parents)] += 0.3
        transitions.append(weights / weights.sum(1, keepdims=True))
    nodes = [random.uniform(0.5, 1.5, (size, variables)) for size in sizes]
    return tl.Lattice(nodes=nodes, transitions=transitions, names=["price", "supply", "growth", "other"][:variables])


@dataclass
class RandomProblem:
    """Stocks that grow, are fed and are traded, with random costs, right-hand sides and coefficients.

    With `strict`, they must end above a target by limited trades, so that some states have no feasible future.
    """

    seed: int
    strict: bool = False
    quantity: float = 1.0
    money: float = 1.0

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.steps, self.stocks = int(random.integers(1, 4)), int(random.integers(1, 4))
        self.lattice = random_lattice(random, self.steps, 3)
        self.maximise, self.discount = random.random() < 0.5, random.uniform(0.8, 1, self.steps)
        self.mix = np.eye(self.stocks) + random.uniform(-0.3, 0.3, (self.stocks, self.stocks))
        self.prices, self.needs = random.uniform(0.5, 2, (2, self.steps + 1, self.stocks))
        self.initial, self.weights = random.uniform(1, 3, (2, self.stocks))
        self.target = random.uniform(0.8, 2.4) * self.weights @ self.initial

    def solve(self, risk=None, lattice=None, discount=None, solver=None):
        discount = self.discount if discount is None else discount
        return tl.optimize(
            lattice or self.lattice, self.stage, discount=discount, risk=risk, tolerance=1e-9, solver=solver
        )

    def stage(self, s):
        unit = self.quantity
        stock = s.state("stock", initial=unit * self.initial, lower=0, upper=6 * unit)
        bought, wasted = cp.Variable(self.stocks, name="bought"), cp.Variable(self.stocks, nonneg=True)
        grown = s.value(lambda values, t: 0.5 + values[:, 2] / 2) * stock.before
        supply = unit * (s.value("supply") - self.needs[s.t])
        limits = [stock.after == grown + self.mix @ bought + supply - wasted, bought >= -2 * unit]
        cost = s.value("price") * (self.prices[s.t] @ bought) + 0.1 * cp.norm1(bought) + 0.01 * cp.sum(wasted)
        if self.strict:
            limits += [bought <= 1.8 * unit, cp.sum(bought) <= 1.2 * self.stocks * unit]
            limits += [self.weights @ stock.after >= unit * self.target] * s.last
        else:
            cost += 3 * cp.sum(cp.pos(bought - unit))
        cost = self.money * (cost + unit * s.value("growth"))
        return cp.Problem(cp.Maximize(-cost) if self.maximise else cp.Minimize(cost), limits)


def cvar_form(risk, probabilities, costs):
    """Rockafellar and Uryasev's."""
    level = cp.Variable()
    tail = level + probabilities @ cp.pos(costs - level) / risk.share
    return (1 - risk.weight) * (probabilities @ costs) + risk.weight * tail


def tree_optimum(lattice, stage, discount=1.0, risk=None, form=cvar_form):
    """None if it is infeasible. The risk is nested, and `form` states it in CVXPY."""
    factors = np.broadcast_to(discount, lattice.steps)
    risks = risk if isinstance(risk, list) else [risk] * lattice.steps
    limits, senses = [], set()

    def cost_from(t, node, incoming):
        values, left = lattice.nodes[t][[node]].detach(), {}

        def state(name, initial, lower=None, upper=None):
            before, left[name] = cp.Variable(np.shape(initial)), cp.Variable(np.shape(initial))
            limits.append(before == incoming.get(name, initial))
            limits.extend(left[name] >= bound for bound in [lower] if bound is not None)
            limits.extend(left[name] <= bound for bound in [upper] if bound is not None)
            return SimpleNamespace(before=before, after=left[name])

        def value(source):
            found = source(values, t) if callable(source) else values[:, lattice.names.index(source)]
            return cp.Constant(torch.as_tensor(found)[0].numpy())

        problem = stage(SimpleNamespace(t=t, last=t == lattice.steps, state=state, value=value))
        sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
        senses.add(sense)
        limits.extend(problem.constraints)
        cost = cp.Variable()
        future = 0
        if t < lattice.steps:
            row = lattice.transitions[t][node].detach().numpy()
            later = cp.hstack([cost_from(t + 1, int(child), left) for child in np.flatnonzero(row)])
            future = factors[t] * (form(risks[t], row[row > 0], later) if risks[t] else row[row > 0] @ later)
        limits.append(cost >= sense * problem.objective.expr + future)
        return cost

    whole = cp.Problem(cp.Minimize(cost_from(0, 0, {})), limits)
    if whole.is_qp():
        whole.solve(cp.HIGHS, primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10)
    else:
        whole.solve(cp.CLARABEL)
    return min(senses) * whole.value if whole.status == cp.OPTIMAL else None


def independent():
    """A fixed lattice in which two nodes of stage 1 share a row of transitions, as do all of stage 2."""
    nodes = [[30.0], [24.0, 31.0, 35.0], [22.0, 30.0, 39.0], [25.0, 36.0]]
    transitions = [[[0.3, 0.4, 0.3]], [[0.5, 0.3, 0.2], [0.2, 0.3, 0.5], [0.5, 0.3, 0.2]], [[0.4, 0.6]] * 3]
    return tl.Lattice(nodes=nodes, transitions=transitions, names=["gas"])


def three_hubs(s, most=9):
    """A store that trades at three hubs, with scalar bounds on vectors."""
    level, sold = s.state("level", initial=20, lower=0, upper=60), cp.Variable(3, bounds=[-6, most], name="sold")
    fees = cp.Variable(3, bounds=[0, None])
    limits = [level.after == level.before - cp.sum(sold), fees >= cp.multiply([0.2, 0.9, 2.5], cp.abs(sold))]
    limits += [level.after == 30] * s.last
    return cp.Problem(cp.Maximize(s.value("gas") * cp.sum(sold) - cp.sum(fees)), limits)
