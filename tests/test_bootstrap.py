"""bootstrap.py against a stand-in for pip, so that nothing is downloaded."""

import sys
from types import SimpleNamespace

import pytest

import bootstrap


@pytest.fixture
def machine(tmp_path, monkeypatch):
    state = SimpleNamespace(calls=[], torch="", has_cpu_build=True, pip_works=True)

    def pip(python, *arguments, silent=False):
        state.calls.append(" ".join(arguments))
        if "--no-deps" not in arguments:
            return state.pip_works
        if state.has_cpu_build or "+cpu" not in arguments[1]:
            state.torch = arguments[1].removeprefix("torch==")
        return bool(state.torch)

    def create(folder):
        for name in ("bin/python", "bin/pip", "Scripts/python.exe", "Scripts/pip.exe"):
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).touch()

    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    monkeypatch.setattr(bootstrap, "pip", pip)
    monkeypatch.setattr(bootstrap, "create", create)
    monkeypatch.setattr(bootstrap, "torch_version", lambda python: state.torch)
    state.install = lambda *options: bootstrap.main(["--venv", str(tmp_path), *options, "install"])
    return state


def test_it_installs_the_cpu_build_once_and_keeps_it(machine):
    assert machine.install() == machine.install() == 0
    assert machine.calls == ["--no-deps torch==2.13.0+cpu", "torch==2.13.0+cpu --editable .[qpth]"]
    machine.install("--no-qpth", "--extra", "ray")
    assert machine.calls[2:] == ["torch==2.13.0+cpu --editable .[qpth,ray]"]
    with pytest.raises(SystemExit, match="holds torch's CPU build"):
        machine.install("--cuda")


def test_the_cuda_build_is_taken_only_when_asked_for(machine):
    machine.has_cpu_build = False
    with pytest.raises(SystemExit, match="add --cuda"):
        machine.install()
    assert len(machine.calls) == 2 and all("+cpu" in call for call in machine.calls)
    assert machine.install("--cuda") == 0 and machine.torch == "2.13.0"


def test_a_failed_install_is_tried_again(machine):
    machine.pip_works = False
    with pytest.raises(SystemExit, match="pip failed"):
        machine.install()
    machine.pip_works = True
    assert machine.install() == 0 and machine.calls[1] == machine.calls[2]


def test_a_python_that_the_dependencies_do_not_support_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(bootstrap, "output_of", lambda python, code: "3.9")
    with pytest.raises(SystemExit, match=r"with Python 3\.11"):
        bootstrap.create(tmp_path)
