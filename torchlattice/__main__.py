"""`python -m torchlattice` is the `torchlattice` command."""

import sys

from torchlattice.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
