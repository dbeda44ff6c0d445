"""Lattices for people: pictures, the notebook view and the HTML report."""
