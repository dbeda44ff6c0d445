# No store: the job ends with the lattice.
name: none
