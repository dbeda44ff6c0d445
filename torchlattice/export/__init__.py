"""Writing a lattice in the formats of other programs, and reading theirs.

formats.py      `export` and `import_lattice`, which choose a format by its name
arrays.py       the checked NumPy arrays that every format is written from and read into
mspformat.py, markovian.py, msppy.py   one format each, for SDDP.jl and msppy
frames.py       tables of nodes and arcs, as DataFrames or CSV files
tree.py         a scenario tree, for mpi-sppy
repairs.py      turns the several first nodes of an imported file into one, and fills in the values that it leaves out
text_files.py   writes and reads the JSON and CSV files themselves
unpacking.py    gets an imported file's bytes out of gzip, zip or tar, within the size limit
"""
