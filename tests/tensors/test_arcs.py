import pytest
import torch

from torchlattice.tensors.arcs import Arcs


def sparse_step(seed, parents=7, nodes=9):
    generator = torch.Generator().manual_seed(seed)
    matrix = torch.rand(parents, nodes, dtype=torch.float64, generator=generator)
    matrix = torch.where(matrix > 0.6, matrix, 0.0)
    matrix[:, -1] = 0
    return matrix, Arcs.from_rows(*Arcs.of(matrix).rows(), nodes), generator


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_listed_arcs_multiply_as_their_matrix_does(seed, tracked):
    matrix, arcs, generator = sparse_step(seed)
    values = torch.randn(9, 3, dtype=torch.float64, generator=generator, requires_grad=tracked)
    assert torch.equal(arcs.dense(), matrix)
    assert torch.equal(arcs.in_use(), (matrix > 0).any(0))
    torch.testing.assert_close(arcs @ values, matrix @ values)
    torch.testing.assert_close(arcs @ values[:, 0], matrix @ values[:, 0])
    torch.testing.assert_close(arcs.sent(values[:7]), matrix.T @ values[:7])
    torch.testing.assert_close(arcs.reached(values[:7, 0]), values[:7, 0] @ matrix)


def test_products_have_first_and_second_derivatives():
    _, arcs, generator = sparse_step(0)
    inputs = arcs.chances.clone().requires_grad_(), torch.rand(9, 2, generator=generator).double().requires_grad_()

    def there_and_back(chances, values):
        return arcs.with_chances(chances).sent(arcs.with_chances(chances) @ values)

    assert torch.autograd.gradcheck(there_and_back, inputs)
    assert torch.autograd.gradgradcheck(there_and_back, inputs)


def test_only_a_large_step_is_listed():
    small, large = (Arcs.of(torch.eye(size, dtype=torch.float64)).compact() for size in (100, 400))
    assert small.targets is None
    assert large.chances.shape == (400, 1)
    assert torch.equal(large.dense(), torch.eye(400, dtype=torch.float64))
