"""Lattices for other programs, and from them."""
