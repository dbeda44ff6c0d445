"""The Chronos-Bolt network: finding its files, loading them, and asking it for the quantiles of the next values.

Only two files are read, the sizes in `config.json` and the numbers in `model.safetensors`. So nothing that comes with
a model is run or unpickled. The libraries of the `chronos` extra are imported here alone, on first use.
"""

import json
import os
import re
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_model

from torchlattice.errors import InputError

CONFIG, WEIGHTS = "config.json", "model.safetensors"
BATCH_VALUES = 32_768  # in one call of the network; larger batches are no faster on a CPU
_ARCHITECTURE = "ChronosBoltModelForForecasting"
# All that is taken from a config. Other keys can name code for `transformers` to fetch, such as an attention kernel.
_SIZES = (
    *("chronos_config", "d_ff", "d_kv", "d_model", "num_heads", "num_layers", "num_decoder_layers"),
    *("relative_attention_max_distance", "relative_attention_num_buckets", "layer_norm_epsilon", "feed_forward_proj"),
    *("decoder_start_token_id", "pad_token_id", "eos_token_id"),
)
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_INSTALL = 'In the checkout, run python3 bootstrap.py --extra chronos install, or pip install ".[chronos]".'
_REMEDY = (
    f"Give pretrained (model.pretrained) a name such as amazon/chronos-bolt-tiny, or a folder with {CONFIG} and "
    f"{WEIGHTS}."
)


class Bolt:
    """A loaded network. It runs on the CPU, in float32."""

    def __init__(self, network: Any) -> None:
        self._network = network
        self.levels = np.array(network.chronos_config.quantiles, dtype=np.float64)
        self.longest_context: int = network.chronos_config.context_length

    def quantiles(self, contexts: np.ndarray) -> np.ndarray:
        """The rising quantiles (N, leads, levels) of the values after each context (N, length). NaN is a gap."""
        # The network standardises too, but in float32, which would lose small moves about a large level.
        centre = np.nanmax(contexts, 1, keepdims=True)
        scale = centre - np.nanmin(contexts, 1, keepdims=True)
        standard = torch.from_numpy((contexts - centre) / np.where(scale > 0, scale, 1.0)).float()
        with torch.no_grad(), torch.device("cpu"), torch.autocast("cpu", enabled=False):
            batches = standard.split(max(BATCH_VALUES // contexts.shape[1], 1))
            found = torch.cat([self._network(context=batch).quantile_preds for batch in batches])
        if not bool(found.isfinite().all()):
            raise InputError("The pretrained model's forecasts are not finite, so its weights are faulty. Use others.")
        # Each level is a separate output, so they may cross. Sorting them never raises their pinball loss.
        return centre[:, None] + scale[:, None] * np.sort(found.mT.double().numpy(), 2)


def load_bolt(source: Any) -> Bolt:
    """The network in a folder, or else the one of this name on the Hugging Face hub."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"pretrained must be a name or a folder; got {source!r:.60}. {_REMEDY}")
    if find_spec("chronos") is None:
        raise InputError(f"Chronos needs the package chronos-forecasting, which is not installed. {_INSTALL}")
    name = os.fspath(source)
    sizes = _sizes(_file(name, CONFIG), name)  # first, so that the weights of a wrong model are not downloaded
    weights = _file(name, WEIGHTS)
    return _loaded(name, json.dumps(sizes), weights.resolve(), weights.stat().st_mtime_ns)


def _file(name: str, file: str) -> Path:
    folder = Path(os.path.expanduser(name))
    if name and os.path.isdir(folder):
        if not (folder / file).is_file():
            raise InputError(f"The folder {name} has no {file}{_why_no_other(file)}. {_REMEDY}")
        return folder / file
    if not _HUB_NAME.fullmatch(name) or os.path.exists(folder):
        raise InputError(f"{name!r} is neither a folder nor a model's name of the form owner/model. {_REMEDY}")
    return _downloaded(name, file)


def _downloaded(name: str, file: str) -> Path:
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(hf_hub_download(name, file))
    except errors.LocalEntryNotFoundError as error:
        raise InputError(
            f"There is no folder {name}, no such model in the cache, and the Hugging Face hub is out of reach or did "
            f"not serve it. Check the name, the network and HF_HUB_OFFLINE, or copy the model's {CONFIG} and "
            f"{WEIGHTS} into a folder and give that as pretrained (model.pretrained)."
        ) from error
    except errors.EntryNotFoundError as error:
        raise InputError(f"The hub has no {file} for {name}{_why_no_other(file)}. {_REMEDY}") from error
    except (errors.RepositoryNotFoundError, errors.HFValidationError) as error:
        raise InputError(
            f"There is no folder {name}, and the Hugging Face hub has no model of that name that is open to you. "
            + _REMEDY
        ) from error
    except Exception as error:  # the client lets through those of its HTTP library, which differs between versions
        raise InputError(f"{name} could not be downloaded: {_brief(error)}. Try again, or give a folder.") from error


def _why_no_other(file: str) -> str:
    return ", and weights in other formats are not read, since they can run code" if file == WEIGHTS else ""


def _sizes(path: Path, name: str) -> dict[str, Any]:
    try:
        config = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"The {CONFIG} of {name} cannot be read: {_brief(error)}. Copy the model again.") from None
    kinds = config.get("architectures") if isinstance(config, dict) else None
    if kinds != [_ARCHITECTURE]:
        raise InputError(f"{name} is not a Chronos-Bolt model: its architectures are {kinds!r:.60}. {_REMEDY}")
    return {key: config[key] for key in _SIZES if key in config}


@lru_cache(maxsize=2)  # a backtest fits many times
def _loaded(name: str, sizes: str, weights: Path, modified: int) -> Bolt:
    try:
        from chronos.chronos_bolt import ChronosBoltModelForForecasting
        from transformers import T5Config
    except ImportError as error:
        raise InputError(f"chronos-forecasting cannot be imported: {_brief(error)}. {_INSTALL}") from error
    try:
        with torch.random.fork_rng([]), torch.device("cpu"):  # a new network draws weights from the global generator
            network = ChronosBoltModelForForecasting(T5Config(**json.loads(sizes))).float()
    except Exception as error:
        raise InputError(f"The {CONFIG} of {name} is faulty: {_brief(error)}. Copy the model again.") from error
    try:
        load_model(network, weights, strict=True)  # `from_pretrained` would leave missing weights random
    except (OSError, RuntimeError, SafetensorError) as error:
        raise InputError(
            f"The {WEIGHTS} of {name} is damaged, or does not fit its {CONFIG}: {_brief(error)}. Copy the model again."
        ) from error
    bolt = Bolt(network.eval().requires_grad_(False))
    if 0.5 not in bolt.levels[1:-1] or (np.diff(bolt.levels, prepend=0, append=1) <= 0).any():
        raise InputError(f"The quantiles of {name} must rise, with 0.5 among the inner ones; got {bolt.levels}.")
    return bolt


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split()):.160}".rstrip(".")
