"""Writing a lattice in the formats of other programs, and reading theirs.

formats.py      `export` and `import_lattice`, which choose a format by its name
arrays.py       the checked NumPy arrays that every format is written from and read into
mspformat.py, markovian.py, msppy.py   one format each, for SDDP.jl and msppy
frames.py       tables of nodes and arcs, as DataFrames or CSV files
tree.py         a scenario tree, for mpi-sppy
text_files.py   writes and reads the JSON and CSV files themselves
"""
