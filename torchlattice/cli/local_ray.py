"""A private Ray for a sweep on one machine."""

import logging
import os
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from omegaconf import DictConfig, OmegaConf

from torchlattice.errors import InputError


def start_local_ray(init: DictConfig) -> None:
    """Without a cluster's address, start a Ray that stays on the loopback interface. The launcher then uses it."""
    if (init.get("address") or os.environ.get("RAY_ADDRESS") or "local") != "local":
        return
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this binds Ray to the loopback address
    import ray

    given: Any = OmegaConf.to_container(init, resolve=True)
    options = {"include_dashboard": False, "logging_level": logging.WARNING} | given | {"address": "local"}
    options.setdefault("object_store_memory", 80_000_000)  # only configs pass through it
    options["resources"] = {"TPU": 0} | options.get("resources", {})  # Ray asks Google's metadata host about TPUs
    try:
        with ExitStack() as stack:
            stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
            if not options["include_dashboard"]:
                # Even with the statistics off, Ray's API server asks the metadata addresses of three clouds where it
                # is running. No setting stops that, and a sweep has no use for the server.
                stack.enter_context(patch("ray._private.node.Node.start_api_server"))
                # This selects the minimal agent. The full one can miss Ray's fixed 15 s to start on a busy machine.
                stack.enter_context(patch("ray._private.utils.get_dashboard_dependency_error", create=True))
            ray.init(ignore_reinit_error=True, **options)
    except Exception as error:
        raise InputError(f"Ray did not start: {error}\nOn one machine, hydra/launcher=joblib does the same.") from None
