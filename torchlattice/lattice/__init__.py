"""The lattice: its data, its file and values computed on it."""
