"""A private Ray for a sweep on one machine."""

import logging
import os
from contextlib import nullcontext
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
    from ray._private import ray_constants
    from ray._private.node import Node

    given: Any = OmegaConf.to_container(init, resolve=True)
    options = {"include_dashboard": False, "logging_level": logging.WARNING} | given | {"address": "local"}
    options.setdefault("object_store_memory", 80_000_000)  # only configs pass through it
    options["resources"] = {"TPU": 0} | options.get("resources", {})  # Ray asks Google's metadata host about TPUs
    # With the dashboard and the statistics off, Ray still starts its API server, which asks the metadata addresses
    # of three clouds where it is running. No setting stops that, and a sweep has no use for the server.
    no_server = nullcontext() if options["include_dashboard"] else patch.object(Node, "start_api_server")
    try:
        with no_server, patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False):
            ray.init(ignore_reinit_error=True, **options)
    except Exception as error:
        raise InputError(f"Ray did not start: {error}\nOn one machine, hydra/launcher=joblib does the same.") from None
