"""One script for each question. Each runs as `python -m experiments.NAME`, with its settings in conf/experiment.

    examples/    worked uses of the library, to read and to copy from
    studies/     how accurate its results are
    benchmarks/  how fast it is, and in how much memory
    helpers/     what those scripts share

Import a module by its full name, such as `experiments.helpers.harness`. The short name would load a second copy.
"""

from pathlib import Path

# So that a command need not name its folder. No two folders may hold files of the same name.
__path__ += [str(Path(__file__).parent / folder) for folder in ("examples", "studies", "benchmarks", "helpers")]
