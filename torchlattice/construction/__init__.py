"""From a process, or from paths, to a lattice, one stage at a time."""
