import os
import subprocess
import sys

LOOP = """
import sys

import numpy as np

from torchlattice.runtime.compiled import cached


@cached
def total(values):
    found = 0.0
    for index in range(len(values)):
        found += np.exp(values[index])
    return found


print(total(np.zeros(3)), len(total.stats.cache_hits), "numba.np.polynomial.polynomial_functions" in sys.modules)
print(total(np.zeros(4, dtype=sys.argv[1])))
"""


def test_a_cached_loop_loads_without_the_compiler_which_still_works_afterwards(tmp_path):
    (script := tmp_path / "loop.py").write_text(LOOP)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": str(tmp_path)}

    def run(dtype):
        return subprocess.check_output([sys.executable, script, dtype], env=environment, text=True).split()

    assert run("float64") == ["3.0", "0", "True", "4.0"]
    assert run("float32") == ["3.0", "1", "False", "4.0"]
