"""Living with `torch.func` and `torch.compile`."""

from torchlattice.runtime.torch_internals import is_plain, is_transformed, refuse_vmap, uncompiled

__all__ = ["is_plain", "is_transformed", "refuse_vmap", "uncompiled"]
