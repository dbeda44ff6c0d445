import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.processes.histories import MARKET, normals, tensor
from torchlattice.processes.market.columns import PAYMENTS, describe
from torchlattice.processes.market.forward_rules import ForwardRules


def forwards(descriptions, values, dt=1 / 12):
    columns = [
        describe(name, description, np.array([1.0, 2.0, 1.5]), 252) for name, description in descriptions.items()
    ]
    rows = tensor([values])
    return ForwardRules(columns, dt).forwards(rows, 0, rows)[0].tolist()


def curve(*maturities, **quote):
    return {str(maturity): {"curve": "c", "maturity": maturity} | quote for maturity in maturities}


def test_parity_is_the_ratio_of_two_deposits():
    columns = MARKET | {"abroad": MARKET["abroad"] | {"maturity": "1M"}}
    expected = 64 * (1 + 0.07 / 12) / (1 - 0.005 * 365 / 360 / 12)
    assert forwards(columns, [64, 7, 8, -0.5])[0] == pytest.approx(expected, rel=1e-14)


def test_carry_takes_a_constant_or_the_nodes_own_rate():
    columns = {
        "fixed": {"forward": "carry", "rate": 0.05, "dividend": 0.02},
        "floating": {"forward": "carry", "rate": "r"},
        "r": {"kind": "rate", "unit": "fraction", "compounding": "continuous"},
    }
    expected = [100 * math.exp(0.03 / 4), 50 * math.exp(0.08 / 4), 0.08]
    assert forwards(columns, [100, 50, 0.08], dt=1 / 4) == pytest.approx(expected, rel=1e-14)


def test_a_forward_rate_inside_the_curve_is_the_textbook_one():
    expected = 400 * ((1 + 0.05 / 2) / (1 + 0.04 / 4) - 1)
    assert forwards(curve("3M", "6M"), [4, 5], dt=1 / 4)[0] == pytest.approx(expected, rel=1e-13)


def test_a_spread_fades_over_half_the_longest_maturity_and_levels_settle():
    columns, rates = curve("1M", "6M", compounding="continuous"), [7.0, 8.0]
    short, long = forwards(columns, rates)
    assert long - short == pytest.approx(math.exp(-1 / 3))
    for _ in range(100):
        rates = forwards(columns, rates)
    assert rates == pytest.approx([9.03, 9.03], abs=0.01)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(
    st.floats(-0.02, 0.3),
    st.lists(st.sampled_from([1 / 12, 0.25, 0.5, 1, 2, 10]), min_size=1, max_size=4, unique=True),
    st.sampled_from(list(PAYMENTS)),
    st.sampled_from([1 / 52, 1 / 12, 1]),
)
def test_a_flat_curve_is_its_own_forward(rate, maturities, compounding, dt):
    periods = [{"simple": years, "annual": 1, "semiannual": 0.5}.get(compounding) for years in maturities]
    quotes = [100 * (math.expm1(rate * period) / period if period else rate) for period in periods]
    assert forwards(curve(*maturities, compounding=compounding), quotes, dt) == pytest.approx(quotes, abs=1e-9)


WALK = normals(2500).cumsum()


@pytest.mark.parametrize(
    ("values", "kind", "lower"),
    [
        (np.exp(0.01 * WALK), "price", 0),
        (np.exp(0.05 * WALK + np.linspace(0, 9, 2500)), "price", 0),  # a wild share that grew a thousandfold
        (np.interp(range(2500), [0, 500, 1800, 2499], [5, 0.05, 0.05, 5]) + 0.03 * np.sin(WALK), "level", 0),
        (WALK - WALK.min(), "level", 0),
        (WALK, "level", -math.inf),
    ],
)
def test_an_undescribed_column_is_judged_by_its_values_in_any_unit(values, kind, lower):
    for unit in (1, 1e6):
        column = describe("x", None, values * unit, 252)
        assert (column.kind, column.lower, column.rule) == (kind, lower, "mean")
