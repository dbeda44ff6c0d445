"""Check an installed copy of the package: where it came from, its samples, and the README's decision.

.ci/run calls this file from outside the checkout, with `wheel` or `git` for the source that it expects.
"""

import json
import sys
from importlib.metadata import distribution
from pathlib import Path

from snippets import ROOT, blocks, compiled

import torchlattice

ORIGINS = {"wheel": "archive_info", "git": "vcs_info"}  # how pip records each


def samples(package):
    return {file.name: file.read_bytes() for file in (package / "samples").glob("*.csv")}


def main(source):
    package = Path(torchlattice.__file__).parent
    assert package.parent.name == "site-packages", package
    assert ORIGINS[source] in json.loads(distribution("torchlattice").read_text("direct_url.json"))
    assert samples(package) and samples(package) == samples(ROOT / "torchlattice")

    readme, namespace = ROOT / "README.md", {"__name__": "__main__"}
    exec(compiled(readme, next(block for block in blocks(readme) if block.kind == "python")), namespace)
    assert namespace["policy"].status == "converged"


if __name__ == "__main__":
    main(sys.argv[1])
