"""Finished stages on disk, so that a killed build can resume.

A stage's file is named by a digest of the problem that it solves. A resumed build simulates again and skips the
solving, so a changed process or setting does not pick up a stale stage. Only a change in a solver's code goes unseen.
"""

import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import torch
from safetensors import SafetensorError
from safetensors.numpy import load, save
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.files.replacing import replacing
from torchlattice.version import __version__

Found = TypeVar("Found", bound=dict[str, Tensor] | None)


class Checkpoint:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        try:
            self._folder = Path(folder)
            self._folder.mkdir(parents=True, exist_ok=True)
        except (OSError, TypeError) as error:
            raise InputError(f"Cannot make the checkpoint folder {folder!r}: {error}. Choose another.") from None
        if not os.access(self._folder, os.W_OK):
            raise InputError(f"The checkpoint folder {self._folder} is not writable. Choose another.")

    def load_or_solve(
        self, stage: int, settings: str, inputs: Sequence[Tensor], solve: Callable[[], Found]
    ) -> dict[str, Tensor] | Found:
        """What `solve` returns, from the file if an earlier run left one for these settings and inputs."""
        digest = hashlib.sha256(f"{__version__} {settings}".encode())
        for tensor in inputs:
            digest.update(tensor.numpy(force=True).tobytes())
        path = self._folder / f"stage-{stage}-{digest.hexdigest()[:32]}.safetensors"
        try:
            return {
                name: torch.tensor(array, device=inputs[0].device) for name, array in load(path.read_bytes()).items()
            }
        except (OSError, SafetensorError):
            result = solve()
        if result is None:
            return result
        with replacing(path) as temporary:
            temporary.write_bytes(
                save({name: tensor.contiguous().numpy(force=True) for name, tensor in result.items()})
            )
        return result
