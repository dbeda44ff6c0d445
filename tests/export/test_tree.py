import numpy as np
import pytest
from hypothesis import given, settings

import torchlattice as tl
from tests.lattice.examples import lattices, random_lattice, uneven


def test_uneven_branching_is_numbered_without_gaps():
    tree = uneven().to_tree()
    leaves = [tree.scenario(name)[-1] for name in tree.scenario_names]
    assert [(leaf.name, leaf.number, leaf.probability) for leaf in leaves] == [
        ("ROOT_0_0", 0, 0.25),
        ("ROOT_0_1", 1, 0.25),
        ("ROOT_1_0", 1, 0.25),
        ("ROOT_1_1", 2, 0.125),
        ("ROOT_1_2", 3, 0.125),
    ]
    assert tree.node_names == ["ROOT", "ROOT_0", "ROOT_1", *(leaf.name for leaf in leaves)]
    root, middle, leaf = tree.scenario("scen4")
    assert (root.name, middle.name, middle.stage, leaf.conditional_probability) == ("ROOT", "ROOT_1", 1, 0.25)
    assert (leaf.values, middle.forwards, leaf.forwards) == ({"spot": 130, "rate": 5}, {"spot": 110, "rate": 3}, {})
    assert repr(tree) == "ScenarioTree(steps=2, nodes=8, scenarios=5)"


@settings(derandomize=True, deadline=None, max_examples=15)
@given(lattices)
def test_scenarios_are_depth_first_and_add_up_to_the_lattice(lattice):
    tree = lattice.to_tree(steps=min(lattice.steps, 3))
    paths = [tree.scenario(name) for name in tree.scenario_names]
    branches = [[int(child) for child in path[-1].name.split("_")[1:]] for path in paths]
    assert branches == sorted(branches)
    for stage in range(len(paths[0])):
        reached = np.bincount([path[stage].number for path in paths], [path[-1].probability for path in paths])
        np.testing.assert_allclose(reached, lattice.probabilities[stage], rtol=1e-12)


def test_mpi_sppy_accepts_the_names():
    sputils = pytest.importorskip("mpisppy.utils.sputils")
    tree = random_lattice(widths=(12, 3, 4)).to_tree()
    assert sputils._ScenTree(tree.node_names, tree.scenario_names).NumStages == 4


def test_the_limit_is_exact_and_found_without_expanding():
    assert len(uneven().to_tree(max_nodes=8).node_names) == 8
    with pytest.raises(tl.InputError, match=r"8 nodes by stage 2 of 2.*steps=1"):
        uneven().to_tree(max_nodes=7)
    with pytest.raises(tl.InputError, match="of 365, past the limit of 1,000,000"):
        random_lattice(widths=[10] * 365).to_tree()


def test_bad_requests():
    with pytest.raises(tl.InputError, match="only 2"):
        uneven().to_tree(steps=3)
    with pytest.raises(tl.InputError, match="scen0 to scen4"):
        uneven().to_tree().scenario("scen5")
