"""Quoting a `key=value` setting, as people type it, so that Hydra's grammar reads it as they meant it.

The shell has removed its own quotes already, and the grammar refuses Cyrillic, and reads commas and brackets as syntax.
Whatever the package uses of Hydra beyond its manual stands here: the parser, and its way of quoting.
"""

import json
import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from torchlattice.errors import InputError

PATH_KEYS = ("output", "paths.file", "data.path")
NAME_KEYS = ("data.columns", "paths.columns", "model.names")
_QUOTED = r"""'[^']*'|"[^"]*\""""
_NUMBER = r"-?(0|[1-9]\d*)(\.\d+)?|null|true|false"

OmegaConf.register_new_resolver("hex_json", lambda text: json.loads(bytes.fromhex(text[1:])), replace=True)


def to_override(argument: str, sweep: bool) -> str:
    """Return `argument`, quoted where Hydra would refuse it or read something else. In a sweep, commas part values."""
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    if not equals and key.startswith("~"):
        return argument
    if not equals or not key:
        raise InputError(f"Cannot read {argument!r}. Write settings as key=value, in quotes if one holds spaces.")
    if value == "null" or re.fullmatch(_QUOTED, value):
        return argument
    if name in PATH_KEYS or name in NAME_KEYS:
        one = not sweep or name == "output" or os.path.exists(os.path.expanduser(value))
        choices = [value] if one else _split(value)
        return f"{key}={','.join(_list(item) if name in NAME_KEYS else _path(name, item) for item in choices)}"
    if not sweep and "," in value and value[0] not in "[{" and len(value) > 1:
        raise InputError(f"{argument} has several values. For a list write {key}=[{value}]; for a sweep add -m.")
    if _parses(argument):
        return argument
    if not _parses(f"{key}=0"):
        raise InputError(
            f"The key {name!r} cannot be set on the command line. Set it in a job file: torchlattice job.yaml."
        )
    return f"{key}={_structure(value) if value[0] in '[{' else _text(value)}"


def is_sweep(override: str) -> bool:
    """Whether Hydra makes several jobs of it. One that it cannot parse is left for it to refuse."""
    return _parses(override) and OverridesParser.create().parse_override(override).is_sweep_override()


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def _text(text: str) -> str:
    """As a string that neither Hydra nor OmegaConf's interpolation alters."""
    if re.fullmatch(r"[\w./-]*[/.][A-Za-z][\w./-]*|(?!(?i:null|true|false|inf|nan)$)[A-Za-z_][\w/-]*", text, re.ASCII):
        return text
    return QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", text), Quote.single).with_quotes()


def _split(text: str) -> list[str]:
    """Part at the commas outside quotes and brackets."""
    items = re.findall(rf"\s*(?:{_QUOTED})\s*(?=,|$)|(?:\[[^\]]*\]|\([^)]*\)|[^,])+", text)
    return [item.strip() for item in items]


def _list(value: str) -> str:
    items = _split(value[1:-1] if value.startswith("[") and value.endswith("]") else value)
    return f"[{','.join(_text(item[1:-1] if re.fullmatch(_QUOTED, item) else item) for item in items)}]"


def _path(name: str, value: str) -> str:
    if not value:
        raise InputError(f"{name} is empty. Give a path, or leave the key out.")
    if name != "data.path" or os.path.exists(value) or not (value.startswith("[") and value.endswith("]")):
        return _text(value[1:-1] if re.fullmatch(_QUOTED, value) else value)
    if "{" not in value:
        return _list(value)
    return value if _parses(f"key={value}") else _structure(value)


def _structure(value: str) -> str:
    """The grammar has no quoted keys, so a mapping such as {3 Mo:rate} goes in encoded, through a resolver."""

    def atom(match: re.Match[str]) -> str:
        text = match[0].strip()
        if not text or re.fullmatch(_NUMBER, text):
            return text
        return json.dumps(text[1:-1] if re.fullmatch(_QUOTED, text) else text, ensure_ascii=False)

    data = re.sub(rf"\s*(?:{_QUOTED})|[^\[\]{{}},:]+", atom, value)
    try:
        json.loads(data)
    except ValueError:
        raise InputError(f"Cannot read {value!r}. Write a list as [a,b] and a mapping as {{a:b}}.") from None
    return f"${{hex_json:x{data.encode(errors='surrogatepass').hex()}}}"
