import os

import pytest
import torch
from hydra.core.config_store import ConfigStore
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The tests' problems are tiny, and threads only make them slower on a busy machine.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def own_config_groups():
    """The command registers a user's files with Hydra for the life of its process, which here is every test's."""
    yield
    for group in ("job", "market", "model", "solver", "store"):
        ConfigStore.instance().repo.pop(group, None)
