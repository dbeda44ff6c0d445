"""Run the blocks that the manual marks as setup, each page's in one shell.

They install packages and write into the checkout, so .ci/run calls this file in its clone, and pytest does not.
"""

import os
import re
import shlex
import subprocess
import sys

from snippets import PAGES, ROOT, blocks


def lines(code):
    """Each command as it is written, less its comment."""
    bare = (re.sub(r"(^|\s)#.*", "", line).strip() for line in code.replace("\\\n", " ").splitlines())
    return [line for line in bare if line]


def main():
    done = set(lines((ROOT / ".ci/run").read_text(encoding="utf-8")))  # what it runs word for word is not run twice
    environment = os.environ | {
        "PYTEST_ADDOPTS": "--collect-only -qq",  # the tests that a command picks have all just run
        "PIP_REQUIRE_VIRTUALENV": "1",
    }
    for page in PAGES:
        written = [line for block in blocks(page) if block.mark == "setup" for line in lines(block.code)]
        script = [line for line in written if line not in done or line.startswith(". ")]
        done.update(script)
        shown = "".join(f"echo {shlex.quote(f'{page.name}: {line}')}\n{line}\n" for line in script)
        if subprocess.run(["bash", "-eo", "pipefail", "-c", shown], cwd=ROOT, env=environment).returncode:
            sys.exit(f"A setup command of {page.relative_to(ROOT)} failed.")


if __name__ == "__main__":
    main()
