"""Loading the network, and `Chronos` on the tiny pretrained model."""

import json
import shutil
import subprocess
import sys
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import torchlattice as tl
from tests.processes.histories import dated, normals, power, power_shape
from tests.processes.pretrained.networks import NO_EXTRA, TINY, tiny_folder
from torchlattice.processes.fresh import fresh_paths
from torchlattice.processes.pretrained import bolt
from torchlattice.processes.pretrained.bolt import CONFIG, WEIGHTS, load_bolt

CONTEXTS = normals(100, 3).cumsum(1)


@pytest.fixture
def folder(tmp_path):
    """A copy of the tiny model, to be spoilt."""
    for file in (CONFIG, WEIGHTS):
        shutil.copyfile(tiny_folder() / file, tmp_path / file)
    return tmp_path


def edit_config(folder, **changes):
    (folder / CONFIG).write_text(json.dumps(json.loads((folder / CONFIG).read_text()) | changes))


def edit_weights(folder, edit):
    weights = {name: each.clone() for name, each in load_file(folder / WEIGHTS).items()}
    edit(weights)
    save_file(weights, folder / WEIGHTS)


def test_the_libraries_load_only_when_a_model_does():
    code = "import sys, torchlattice as tl, torchlattice.cli.job; tl.Chronos; "
    code += "sys.exit(any(m in sys.modules for m in ('chronos', 'transformers', 'huggingface_hub')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(bolt, "find_spec", lambda name: None)
    with pytest.raises(tl.InputError, match=r"not installed.*--extra chronos"):
        load_bolt(TINY)


def test_the_quantiles_are_those_of_the_packages_own_pipeline():
    folder = tiny_folder()
    from chronos import ChronosBoltPipeline

    contexts = np.where(np.arange(100) % 17 == 3, np.nan, CONTEXTS)
    theirs = ChronosBoltPipeline.from_pretrained(folder).predict(torch.from_numpy(contexts)).mT.sort().values
    assert load_bolt(TINY).quantiles(contexts) == pytest.approx(theirs.numpy(), abs=1e-3)


def test_a_large_level_or_autocast_costs_no_precision_and_the_global_generator_is_left_alone(folder):
    state = torch.get_rng_state()
    network = load_bolt(folder)
    with torch.autocast("cpu"):
        far = network.quantiles(1e9 + CONTEXTS) - 1e9
    assert far == pytest.approx(network.quantiles(CONTEXTS), abs=1e-3) and torch.equal(state, torch.get_rng_state())


def test_crossing_quantiles_are_sorted(folder):
    before = load_bolt(tiny_folder()).quantiles(CONTEXTS)

    def reverse_the_levels(weights):
        for name in weights:
            if name.startswith("output_patch_embedding") and "hidden" not in name:
                weights[name] = weights[name].unflatten(0, (9, -1)).flip(0).flatten(0, 1)

    edit_weights(folder, reverse_the_levels)
    assert load_bolt(folder).quantiles(CONTEXTS) == pytest.approx(before, abs=1e-4)


def test_code_that_a_model_names_is_not_run(folder):
    (folder / "own.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    edit_config(folder, auto_map={"AutoConfig": "own.Config", "AutoModel": "own.Model"}, attn_implementation="unknown")
    assert (load_bolt(folder).quantiles(CONTEXTS) == load_bolt(tiny_folder()).quantiles(CONTEXTS)).all()
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda folder: (folder / CONFIG).unlink(), "has no config.json"),
        (lambda folder: (folder / CONFIG).write_text("{"), "cannot be read"),
        (lambda folder: (folder / CONFIG).write_text("[]"), "not a Chronos-Bolt model"),
        (lambda folder: edit_config(folder, architectures=["Chronos2Model"]), "not a Chronos-Bolt.*Chronos2Model"),
        (lambda folder: edit_config(folder, chronos_config={}), "is faulty"),
        (lambda folder: edit_config(folder, d_ff=8), "does not fit its config.json"),
        (lambda folder: (folder / WEIGHTS).rename(folder / "pytorch_model.bin"), "other formats are not read"),
        (lambda folder: (folder / WEIGHTS).write_bytes(b"cut short"), "is damaged"),
        (lambda folder: edit_weights(folder, lambda w: w.pop("input_patch_embedding.output_layer.bias")), "Missing"),
        (lambda folder: edit_weights(folder, lambda w: w["shared.weight"].fill_(torch.nan)), "not finite"),
    ],
)
def test_a_spoilt_folder_is_refused(folder, spoil, words):
    spoil(folder)
    with pytest.raises(tl.InputError, match=words):
        load_bolt(folder).quantiles(CONTEXTS)


@pytest.mark.parametrize("source", ["", "tiny", "./models/tiny", "/no/such/folder", "s3://bucket/tiny", __file__, 3])
def test_what_is_neither_a_name_nor_a_folder_is_refused(source, monkeypatch):
    monkeypatch.setattr(bolt, "find_spec", lambda name: True)
    monkeypatch.setattr(bolt, "_downloaded", lambda name, file: pytest.fail(f"{name} went to the hub"))
    with pytest.raises(tl.InputError, match=r"folder.*a name such as amazon/"):
        load_bolt(source)


@pytest.mark.parametrize(
    ("failure", "words"),
    [
        (lambda errors: errors.LocalEntryNotFoundError("offline"), "out of reach.*into a folder"),
        (lambda errors: errors.RepositoryNotFoundError("404", response=MagicMock()), "no model of that name"),
        (lambda errors: errors.RemoteEntryNotFoundError("404", response=MagicMock()), "has no config.json"),
        (lambda errors: OSError("No space left on device"), "could not be downloaded.*No space left"),
    ],
)
def test_a_failed_download_says_why(failure, words, monkeypatch):
    pytest.importorskip("chronos", reason=NO_EXTRA)
    import huggingface_hub.errors

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", MagicMock(side_effect=failure(huggingface_hub.errors)))
    with pytest.raises(tl.InputError, match=words):
        load_bolt("owner/model")


def test_the_tiny_model_finds_the_shape_of_a_day():
    history = power(days=10)
    process = tl.Chronos.fit(history, step="hour", pretrained=tiny_folder(), context=128, probes=32)
    means = fresh_paths(process, 12, 2000, seed=0)[:, 1:, 0].mean(0)
    hours = history.index[-12:] + np.timedelta64(12, "h")
    assert np.corrcoef(means, power_shape(hours))[0, 1] > 0.8
    assert 0 < process.regression_error(12).mean().item() < 0.1


def test_a_constant_column_stays_constant():
    history = dated({"x": normals(60).cumsum(), "peg": 7.8, "zero": 0.0}, "MS")
    lattice = tl.build(tl.Chronos.fit(history, pretrained=tiny_folder(), probes=16), 3, 6)
    assert lattice.nodes[3][:, 1:].numpy() == pytest.approx(np.tile([7.8, 0.0], (6, 1)), abs=1e-12)
