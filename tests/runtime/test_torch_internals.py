import sys

import pytest
import torch

from tests.private_api import relying_on
from torchlattice.errors import LatticeError
from torchlattice.runtime import torch_internals as internals


def relying_on_torch():
    return relying_on("torch", "runtime/torch_internals.py")


def test_torch_tells_which_transform_follows_a_tensor():
    seen = []

    def look(tensor):
        seen.append((internals.is_transformed(), internals.is_wrapped(tensor), internals.is_plain(tensor)))
        internals.refuse_vmap(tensor, "x")
        return tensor.sum()

    with relying_on_torch():
        look(torch.ones(2))
        torch.func.grad(look)(torch.ones(2))
        leaf = torch.ones(2, requires_grad=True)
        (doubled := 2 * leaf).register_hook(lambda cotangent: cotangent + 0 * look(cotangent))
        torch.autograd.grad(doubled, leaf, torch.eye(2), is_grads_batched=True)
        assert seen[:2] == [(False, False, True), (True, True, False)] and not seen[2][2]
        with pytest.raises(LatticeError, match="x is mapped"):
            torch.vmap(torch.func.grad(look))(torch.ones(3, 2))


def test_torch_counts_changes_in_place():
    with relying_on_torch():
        tensor = torch.ones(2)
        before = internals.changes_in_place(tensor)
        tensor[0].add_(1)
        assert internals.changes_in_place(tensor) > before
        with torch.inference_mode():
            assert internals.changes_in_place(torch.ones(2)) == 0


def test_torch_compile_stays_out_of_a_function():
    traced = internals.uncompiled(lambda: torch.compiler.is_compiling())
    with relying_on_torch():
        assert torch.compile(lambda tensor: tensor + traced(), backend="eager")(torch.zeros(())) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere torch's own call may have to set the threads")
def test_torch_links_the_openmp_that_sets_its_threads():
    with relying_on_torch():
        assert internals.linked_libraries().omp_get_max_threads() == torch.get_num_threads()
