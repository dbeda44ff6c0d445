"""Reading market files as their publishers wrote them, into a dated table of numbers.

A file passes through three folders:

    formats/    turns its bytes (CSV, Excel, HTML, Parquet, archives) into a grid of cells
    cells/      reads cells as dates and numbers
    layout/     finds the table in a grid: its column of dates, its rows of data, its headers and its clock

The files at the top put these together:

    market_file.py       opens one file, and chooses its sheet and its columns
    reading.py           `read_history`, which joins one or more such files on their dates
    prepare.py           makes the result fit for a model: usable columns, complete rows, warnings
    bundled.py           the series that are read when no file is given
    simulated_paths.py   reads a file of simulated paths in place of a history

`common/` holds what they all share. Imports run from the top files to `layout/` and `formats/`, from those to
`cells/`, and from there to `common/`.
"""
