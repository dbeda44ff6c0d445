"""Loading large libraries, and leaving them at the end, without Python's garbage collector searching through them.

Torch, pandas and matplotlib make a million objects that live as long as the process. The collector would visit them
all several times while they load and again at exit, which takes as long as a small build.
"""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Pause the collector for the imports in this block, and keep what they make out of its later searches."""
    was_enabled = gc.isenabled()
    modules = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
            atexit.register(gc.freeze)  # for the libraries that load later, on first use
        if was_enabled:
            gc.enable()
