"""For the tests of what the package uses of a library beyond its public interface."""

from contextlib import contextmanager
from importlib.metadata import version

import pytest


@contextmanager
def relying_on(library, module):
    """Make any failure in the block name the library's installed version, and the module to mend."""
    try:
        yield
    except (Exception, pytest.fail.Exception) as error:
        pytest.fail(f"{library} {version(library)} breaks what {module} relies on: {error!r}")
