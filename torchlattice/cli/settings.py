"""Turning Hydra's config into the plain dictionary of a job's settings, with every key checked.

The defaults are read from conf/. The library itself never sees a config object.
"""

import difflib
import hashlib
import json
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlattice.errors import InputError

Settings = dict[str, Any]

_PACKAGE = Path(__file__).parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # in a wheel; in a checkout
GROUPS = ("market", "model", "solver", "store")
_SECTIONS = ("data", "paths", *GROUPS)
CUSTOM_SOLVER = "custom"
NO_STORE = {"name": "none"}
# These say where and how fast a job runs and what else it writes; the lattice does not depend on them.
INCIDENTAL = ("output", "threads", "export", "report", "hydra")


def read_yaml(path: Path) -> Settings:
    try:
        with path.open("rb") as file:  # as bytes, YAML also reads the UTF-16 that PowerShell writes
            content = OmegaConf.to_container(OmegaConf.load(file))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or 'it holds no keys'}. Check the path.") from None
    except (yaml.YAMLError, UnicodeError, OmegaConfBaseException) as error:
        raise InputError(f"{path} is not YAML in UTF-8: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of `key: value`, such as `steps: 12`.")
    return cast(Settings, content)


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def option(group: str, name: Any) -> Settings:
    """The settings of one of a config group's own options."""
    if name not in options(group):
        raise unknown_option(group, name)
    return read_yaml(CONF / group / f"{name}.yaml")


def defaults(**choices: str) -> Settings:
    """The default settings, with the named options of the config groups."""
    settings = read_yaml(CONF / "config.yaml")
    listed = {group: name for entry in settings.pop("defaults")[1:] for group, name in entry.items()}
    del settings["hydra"]
    return settings | {group: option(group, choices.get(group, listed[group])) for group in GROUPS}


def unknown_option(group: str, name: Any, choices: Iterable[str] = ()) -> InputError:
    is_class = group == "solver" and "." in str(name)
    own = f" For a class of your own, write solver=custom solver._target_={name}" if is_class else ""
    return InputError(f"Unknown {group} {name!r}. Choose from {', '.join(choices or options(group))}.{own}")


def unknown_key(key: str, known: Iterable[str]) -> InputError:
    known = list(known)
    near = difflib.get_close_matches(key, known, 1, 0.8) or [name for name in known if name.endswith(f".{key}")]
    hint = f"Did you mean {near[0]!r}? " if near else ""
    if key.startswith("solver.") and not near:
        hint = f"An argument of a custom solver is written +{key}=VALUE. "
    if key.startswith("store.") and not near:
        near = difflib.get_close_matches(key, dotted({"store": option("store", "gas")}), 1, 0.8)
        hint = "It needs store=gas. " if near == [key] else f"Did you mean {near[0]!r}? " if near else ""
    return InputError(f"Unknown key {key!r}. {hint}See torchlattice --help.")


def dotted(settings: Mapping[str, Any]) -> Settings:
    """The keys as they are typed: `steps`, `data.path`."""
    flat: Settings = {}
    for key, value in settings.items():
        if key in _SECTIONS and isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": item for inner, item in value.items()}
        else:
            flat[str(key)] = value
    return flat


def checked(config: DictConfig) -> Settings:
    """Return plain settings. Hydra lets `+typo=1` pass, so unknown keys are refused here."""
    settings = cast(Settings, OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    settings.setdefault("store", dict(NO_STORE))  # a config of the user's own need not name one
    for section in _SECTIONS:
        if not isinstance(settings.get(section), dict):
            example = next(key for key in dotted(defaults()) if key.startswith(f"{section}."))
            raise InputError(f"{section} is a section, not a single value. Set its keys, as in {example}=...")
    solver = settings["solver"]
    if "_target_" in solver and solver.get("name") not in set(options("solver")) - {defaults()["solver"]["name"]}:
        solver["name"] = CUSTOM_SOLVER  # a class needs no name beside it
    known = defaults(
        model=settings["model"].get("name"), solver=solver.get("name"), store=settings["store"].get("name", "gas")
    )
    if solver["name"] == CUSTOM_SOLVER:
        known["solver"] |= dict.fromkeys(solver)  # its constructor knows its keys
    if flat := [key for key in settings if "." in str(key)]:
        raise InputError(f"The key {flat[0]!r} holds a dot. Write it as a key inside its section.")
    for key in dotted(settings):
        if key not in dotted(known):
            raise unknown_key(key, dotted(known))
    settings = known | settings | {section: known[section] | settings[section] for section in _SECTIONS}
    if not isinstance(settings["report"], bool):
        raise InputError(f"report must be true or false; got {settings['report']!r}.")
    if (threads := settings["threads"]) is not None and (type(threads) is not int or threads < 1):
        raise InputError(f"threads must be a whole number, at least 1; got {threads!r}.")
    return settings


def given(section: Mapping[str, Any]) -> Settings:
    """A section's keyword arguments: what is not left to the library's default."""
    return {key: value for key, value in section.items() if value is not None and key != "name"}


def essential(settings: Mapping[str, Any]) -> Settings:
    """What the lattice and the store depend on, without what is left unset."""
    sections = {
        key: {name: item for name, item in value.items() if item is not None} if isinstance(value, dict) else value
        for key, value in settings.items()
    }
    return {
        key: value for key, value in sections.items() if key not in INCIDENTAL and value not in (None, {}, NO_STORE)
    }


def register_resolvers() -> None:
    """Let conf/config.yaml name the folders: one command always gets the same, and another command another."""

    def fingerprint(*, _root_: DictConfig) -> str:
        text = json.dumps(essential(cast(Settings, OmegaConf.to_container(_root_))), default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:8]

    def source(*, _root_: DictConfig) -> str:
        """A word for what the lattice is made from."""
        settings = dotted(cast(Settings, OmegaConf.to_container(_root_)))
        file = settings.get("paths.file") or settings.get("data.path")
        if file is None:
            return settings["model.name"] if settings.get("model.name") in ("brownian", "hull_white") else "bundled"
        return re.sub(r"\W+", "_", Path(file).stem)[:40] if isinstance(file, str) else "joined"

    def output_or(default: str, *, _root_: DictConfig) -> str:
        # Absolute, since a launcher's workers may start elsewhere.
        chosen = _root_.get("output")
        return str(Path(_root_.hydra.runtime.cwd, Path(default if chosen is None else str(chosen)).expanduser()))

    resolvers: list[Callable[..., str]] = [fingerprint, source, output_or]
    for resolver in resolvers:
        OmegaConf.register_new_resolver(resolver.__name__, resolver, replace=True)
