"""`optimize` on a lattice whose large steps are lists of arcs."""

import cvxpy as cp
import numpy as np
import torch

import torchlattice as tl
from tests.lattice.examples import has_no_matrix, wide
from torchlattice.decisions.modelling.signature import probe
from torchlattice.decisions.policy.file import FILE


def sale(s):
    """One unit is sold at the last stage."""
    held, sold = s.state("held", initial=1, lower=0, upper=1), cp.Variable(bounds=[0, int(s.last)])
    return cp.Problem(cp.Maximize(s.value("x0") * sold), [held.after == held.before - sold])


def test_a_policy_knows_its_lattice_by_the_whole_matrices(tmp_path):
    lattice, steps = wide(widths=(330, 340), dim=1)
    policy = tl.optimize(lattice, sale)
    policy.save(tmp_path / "policy")
    saved = FILE.read(tmp_path / "policy")[1]["lattice"]
    assert np.array_equal(saved[-2:], [probe(arcs.dense().numpy()) for arcs in steps])
    assert tl.load_policy(tmp_path / "policy", lattice, sale).value == policy.value
    assert has_no_matrix(lattice)


def test_the_value_has_a_gradient_in_the_arcs():
    lattice, steps = wide(widths=(330, 340), dim=1, graph=True)
    values = tl.optimize(lattice, sale).value, tl.european(lattice, lambda values, t: values[:, 0])
    chances = steps[1].chances
    found, expected = (torch.autograd.grad(value, chances, retain_graph=True)[0] * chances for value in values)
    torch.testing.assert_close(*values)
    # Only a change that keeps each row's sum has a meaning.
    torch.testing.assert_close(
        *(each - chances * each.sum(1, keepdim=True) for each in (found, expected)), atol=1e-4, rtol=0
    )
