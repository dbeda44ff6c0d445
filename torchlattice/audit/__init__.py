"""An audit of a lattice that trusts nothing but its arrays."""
