"""Run the snippets of the manual, each page's in order and in one folder. test_tutorials.py runs the tutorials'.

Python blocks share a namespace. A comment on the line before a block changes what is done with it:

    <!-- file: NAME -->    it is written to NAME
    <!-- needs: ... -->    Julia, a GPU, a cluster or your own data: it is checked as far as can be, not run
    <!-- benchmark -->     tests/experiments/test_manual.py runs it at a small size
    <!-- setup -->         .ci/run runs it in a clone, through setup_blocks.py
"""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import yaml

import bootstrap
from tests.docs.snippets import FENCE, PAGES, ROOT, anchor_of, blocks, commands, compiled
from tests.processes.pretrained.networks import TINY, tiny_folder
from torchlattice.cli.application import compose_settings
from torchlattice.cli.main import main

NEEDS = ("needs: Julia", "needs: a GPU", "needs: a cluster", "needs: your own data")
RUN_ELSEWHERE = ("benchmark", "setup")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


def lacking(block):
    """Why a block that loads the pretrained model cannot run here, if it cannot."""
    if TINY in block.code:
        try:
            tiny_folder()
        except pytest.skip.Exception as reason:
            return f"all but line {block.line} ran: {reason}"
    return None


def run_shell(code):
    """Plain calls of the command run in this process, which saves loading torch for each."""
    if all(words[0] == "torchlattice" for words in commands(code)) and not re.search(r"[|&;<>$*`]", code):
        for words in commands(code):
            with patch.dict(os.environ):
                assert main(words[1:]) == 0, shlex.join(words)
        return
    python = shlex.quote(sys.executable)
    ours = f'python() {{ {python} "$@"; }}; torchlattice() {{ python -m torchlattice "$@"; }}\n'
    subprocess.run(["bash", "-euo", "pipefail", "-c", ours + code], check=True)


def check_unrun_command(words):
    """The script, the keys and the extras that a command names must exist."""
    settings = [word for word in words if re.match(r"[a-z_.]+=", word) and not word.startswith("hydra.")]
    extras = [name for word in words for listed in re.findall(r"^\.\[(.*)\]$", word) for name in listed.split(",")]
    if words[0] == "torchlattice" and not {"check", "export", "report", "gather"} & set(words):
        first = [re.sub(r",[^\]}]*$", "", word) for word in settings] if "-m" in words else settings
        compose_settings([word for word in first if not word.endswith(".yaml")])
    elif words[1:2] == ["bootstrap.py"]:
        extras += bootstrap.parse(words[2:]).extra
    elif words[1:2] == ["-m"] and words[2].startswith("experiments."):
        name = words[2].removeprefix("experiments.")
        keys = yaml.safe_load((ROOT / "conf/experiment" / f"{name}.yaml").read_text(encoding="utf-8"))
        assert {re.split("[.=]", word)[0] for word in settings} <= {*keys, "output"}, shlex.join(words)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert set(extras) <= set(project["optional-dependencies"])


@each([page for page in PAGES if page.parent.name != "tutorials"])
def test_the_snippets_run(page, tmp_path, monkeypatch):
    for name in ("conf", "experiments"):  # the reader is in the checkout
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    skipped = None
    with torch.device("cpu"), torch.random.fork_rng([]):
        for block in blocks(page):
            if block.mark.startswith("file: "):
                file = Path(block.mark.removeprefix("file: "))
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(block.code, encoding="utf-8")
            elif block.mark not in ("", *NEEDS, *RUN_ELSEWHERE):
                pytest.fail(f"{page.name}, line {block.line}: the mark {block.mark!r} is unknown")
            elif block.mark in RUN_ELSEWHERE and block.kind != "sh":
                pytest.fail(f"{page.name}, line {block.line}: only a shell's block can be marked {block.mark}")
            elif not block.mark and (reason := lacking(block)):
                skipped = reason
            elif block.kind == "python":
                code = compiled(page, block)
                if not block.mark:
                    exec(code, namespace)
            elif block.kind == "sh" and block.mark:
                for words in commands(block.code):
                    check_unrun_command(words)
            elif block.kind == "sh":
                run_shell(block.code)
            elif block.kind in ("yaml", "json"):
                assert yaml.safe_load(block.code)
            else:
                assert block.mark or block.kind in ("text", "csv", "math"), f"{page.name}, line {block.line}: not run"
    if skipped:
        pytest.skip(skipped)


@each(PAGES)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.M)
            assert anchor in map(anchor_of, headings), (target, anchor)
