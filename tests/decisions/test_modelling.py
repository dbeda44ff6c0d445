"""What a stage function may say, and the errors for what it may not."""

import pickle
from functools import partial

import cvxpy as cp
import highspy
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import sparse

import torchlattice as tl
from tests.decisions.problems import prices, store, tree_optimum
from tests.private_api import relying_on
from torchlattice.decisions import graph
from torchlattice.decisions.modelling import compiling
from torchlattice.decisions.modelling.canonical import canonical_form

CANONICAL = "decisions/modelling/canonical.py"


def at_stage_2(change):
    """A sound problem, whose stage 2 is replaced by `change(s, level, x)`."""

    def stage(s):
        level, x = s.state("level", initial=1, lower=0, upper=9), cp.Variable(bounds=[0, 5], name="x")
        return change(s, level, x) if s.t == 2 else cp.Problem(cp.Minimize(x + level.after))

    return stage


def least(cost, *limits):
    return cp.Problem(cp.Minimize(cost), list(limits))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, level, x: least(-cp.abs(x)), r"Stage 2 is not convex.*abs\(x\)"),
        (lambda s, level, x: least(x * level.before), "Stage 2 is not convex"),
        (lambda s, level, x: least(s.value(lambda v, t: v[:, 0] - 25) * cp.abs(x)), "not convex.*negative at node 0"),
        (lambda s, level, x: least(cp.square(x)), "Stage 2 is convex but not piecewise linear"),
        (lambda s, level, x: least(s.value("gas") * s.value("gas") * x), "Stage 2 is not DPP"),
        (lambda s, level, x: least(x / s.value("gas")), "Stage 2 is not DPP"),
        (lambda s, level, x: least(cp.Variable(boolean=True, name="on")), "Stage 2 has the integer variable 'on'"),
        (lambda s, level, x: least(x, cp.FiniteSet(x, [0, 5, 10])), "Stage 2 makes a choice among whole numbers"),
        (lambda s, level, x: least(s.value("gaz") * x), "Stage 2 asks for the unknown variable 'gaz'.*mean 'gas'"),
        (lambda s, level, x: least(s.value(lambda v, t: 1 / (v[:, 0] - 30)) * x), "stage 2 must be finite.*at node 1"),
        (lambda s, level, x: least(s.value(lambda v, t: v[0]) * x), r"stage 2 returned shape \(1,\)"),
        (lambda s, level, x: least(np.nan * x), "Stage 2 has a number that is not finite"),
        (lambda s, level, x: least(np.inf * x), "(?i)stage 2.*(not finite|inf)"),
        (
            lambda s, level, x: least(cp.Parameter(name="fee") * x),
            "Stage 2 has the parameter 'fee', which has no value",
        ),
        (lambda s, level, x: least(s.state("other", initial=0).after), "'other' at stage 2 is not a state of stage 0"),
        (lambda s, level, x: least(cp.Variable(name="level")), "Stage 2 uses the name 'level' twice"),
        (lambda s, level, x: cp.Problem(cp.Maximize(x)), "Stage 0 minimises and stage 2 maximises"),
        (lambda s, level, x: None, "At stage 2 the stage function returned None"),
        (lambda s, level, x: least(cp.Variable()), "Stage 2, node . is unbounded.*own objective"),
    ],
)
def test_a_faulty_stage_is_named_with_its_cause(change, message):
    with pytest.raises(tl.InputError, match=message):
        tl.optimize(prices(), at_stage_2(change))


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (lambda t: {"a": 1} if t < 2 else {}, "Stage 2 lacks the state 'a'"),
        (lambda t: {"a": 1 if t < 2 else [1, 1]}, r"'a' at stage 2 has initial=\[1.0, 1.0\], and at stage 0 1.0"),
        (lambda t: {"a": np.ones((2, 2))}, "a number or a vector"),
        (lambda t: {"a": np.nan}, "initial must be finite"),
    ],
)
def test_states_must_agree_between_stages(states, message):
    def stage(s):
        return least(0, *(s.state(name, initial).after == 0 for name, initial in states(s.t).items()))

    with pytest.raises(tl.InputError, match=message):
        tl.optimize(prices(), stage)


def test_an_infeasible_node_is_named_and_its_program_can_be_written(tmp_path):
    with pytest.raises(tl.InfeasibleError, match="Stage 2, node 2 is infeasible") as caught:
        tl.optimize(prices(), at_stage_2(lambda s, level, x: least(x, 7 * x >= s.value("gas"))))
    caught.value.write_lp(tmp_path / "failed.lp")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "failed.lp"))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
    assert all(text in (tmp_path / "failed.lp").read_text() for text in ("level.before", "39"))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with pytest.raises(tl.InfeasibleError, match=r"Stage 2 is infeasible at every node.*at least 6 and at most 5"):
        tl.optimize(prices(), at_stage_2(lambda s, level, x: least(x, x >= 6)))


def test_a_start_that_no_single_level_can_save_names_the_later_node():
    def stage(s):
        level = s.state("level", initial=0)
        limits = [level.after == level.before] if s.t else [cp.abs(level.after) <= 50]
        return least(0, *limits, *[level.after == s.value("gas")] * s.last)

    with pytest.raises(tl.InfeasibleError, match=r"Stage 2, node 0 is infeasible.*stage 3 may reach node \d"):
        tl.optimize(prices(), stage)


def test_a_price_may_multiply_a_convex_cost_while_it_keeps_its_sign():
    def stage(s):
        level = s.state("level", initial=3, lower=0, upper=5)
        return least(s.value("gas") * cp.abs(level.after - level.before) + 20 * level.after)

    policy = tl.optimize(prices(), stage, tolerance=1e-8)
    assert policy.value.item() == pytest.approx(tree_optimum(prices(), stage))
    with pytest.raises(tl.InputError, match=r"stage 1 is -2 on path 0.*convex only then"):
        policy.simulate([[30.0, -2.0, 30.0, 30.0]])


def test_random_bounds_own_parameters_infinite_bounds_and_lambdas_in_a_loop_mean_what_they_say():
    fee = cp.Parameter(value=2.0)

    def stage(s):
        level, x = s.state("level", initial=0, upper=s.value("gas")), cp.Variable(2, name="x")
        limits = [x[k] == s.value(lambda values, t: (k + 1) * values[:, 0]) for k in range(2)]  # noqa: B023
        return cp.Problem(cp.Maximize(fee * level.after), [*limits, x <= np.array([np.inf, 1000])])

    decision = tl.optimize(prices(), stage).decide(1, [10.0], {"level": 0})
    assert (decision["level"], decision["x"].tolist()) == (10, [10, 20])


def test_an_objective_may_bring_constraints_of_its_own():
    def stage(s):
        level, x = s.state("level", initial=1, lower=0, upper=9), cp.Variable(3, bounds=[-1, 2])
        return least(cp.sum(cp.abs(cp.cumsum(x) - s.value("gas") / 10)), level.after == level.before + cp.sum(x))

    assert tl.optimize(prices(), stage, tolerance=1e-8).value.item() == pytest.approx(tree_optimum(prices(), stage))


def support(x, most):
    inside = cp.Variable(3)
    return cp.suppfunc(inside, [inside <= most, inside >= -2])(x)


def partial_optimum(x, most):
    above = cp.Variable(3)
    return partial_optimize(least(cp.sum(above), above >= most * x, above >= -2 * x), opt_vars=[above])


def with_indicator(x, most):
    above = cp.Variable(3)
    return cp.sum(above) + cp.transforms.indicator([above >= most * x, above >= -2 * x])


@pytest.mark.parametrize("written", [support, partial_optimum, with_indicator])
def test_a_function_may_be_given_by_constraints_and_its_file_knows_them(written, tmp_path):
    def stage(s, cost=written, most=1.0):
        level, x = s.state("level", initial=1, lower=0, upper=9), cp.Variable(3, bounds=[-1, 2])
        return least(cost(x - 1, most) + s.value("gas") / 20 * cp.sum(x), level.after == level.before + cp.sum(x) - 2)

    with relying_on("cvxpy", CANONICAL):
        policy = tl.optimize(prices(), stage, tolerance=1e-8)
    plain = partial(stage, cost=lambda x, most: cp.sum(cp.maximum(most * x, -2 * x)))
    assert policy.value.item() == pytest.approx(tree_optimum(prices(), plain))
    policy.save(tmp_path / "policy")
    assert tl.load_policy(tmp_path / "policy", prices(), stage).value == policy.value
    with pytest.raises(tl.InputError, match="another stage 0"):
        tl.load_policy(tmp_path / "policy", prices(), partial(stage, most=1.5))


def test_cvxpy_hands_over_its_maps_in_the_layout_that_is_relied_on():
    price, x = cp.Parameter(2), cp.Variable(2)
    problem = least(price @ x + 7, 3 * x[0] + price[1] * x[1] == 5, x[0] - x[1] >= price[0])
    with relying_on("cvxpy", CANONICAL):
        form = canonical_form(problem, [price], [x], 0)
        at = np.array([11.0, 13.0, 1.0])
        matrix = sparse.coo_array((form.entries @ at, (form.rows, form.columns))).toarray() @ form.readout.T
        rows = np.column_stack([matrix, form.b @ at])
        assert form.equality.tolist() == [True, False]
        assert (rows[0] / rows[0, 0] * 3).tolist() == [3, 13, -5] and rows[1].tolist() == [1, -1, -11]
        assert [*form.readout @ (form.objective @ at)[:-1], (form.objective @ at)[-1]] == [11, 13, 7]


def test_a_final_target_that_binds_nothing_is_warned_of():
    def stage(s):
        level = s.state("level", initial=5, lower=20 * s.last)
        return least(0, *[level.after == level.before] * (not s.last))

    with pytest.warns(UserWarning, match="tighter bounds on level"):
        tl.optimize(prices(), stage)


def test_a_function_that_has_since_changed_is_refused():
    scale = [1.0]
    policy = tl.optimize(prices(), at_stage_2(lambda s, level, x: least(s.value(lambda v, t: scale[0] * v[:, 0]) * x)))
    scale[0] = 2.0
    with pytest.raises(tl.InputError, match="stage 2 no longer gives"):
        policy.simulate(prices().simulate(1))


@pytest.mark.parametrize(("module", "limit"), [(graph, "MAX_CUT_SIZE"), (compiling, "MAX_SIZE")])
def test_too_large_a_problem_is_refused_at_its_first_stage(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)
    seen = []
    with pytest.raises(tl.InputError, match="passes the limit of 3"):
        tl.optimize(prices(), lambda s: seen.append(s.t) or store(s))
    assert seen == [0]


@pytest.mark.parametrize(
    "setting",
    [
        {"tolerance": 0},
        {"tolerance": 1},
        {"iterations": 0},
        {"seconds": -1},
        {"bound": np.nan},
        {"risk": 0.05},
        {"risk": [None]},
        {"discount": 0.05},
        {"seed": -1},
        {"checkpoint": 3},
        {"progress": "yes"},
        {"solver": "clarabel"},
    ],
)
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(tl.InputError, match=next(iter(setting))):
        tl.optimize(prices(), store, **setting)


@pytest.mark.parametrize("arguments", [(0,), (5,), (0.1, 2), ("tail",)])
def test_a_wrong_cvar_is_refused(arguments):
    with pytest.raises(tl.InputError, match="CVaR's"):
        tl.CVaR(*arguments)
