"""Finding the table in a grid of cells.

`table.py` runs the steps for a market history. `reshaping.py` turns the grid so that dates run down a column,
`date_column.py` finds that column, `data_rows.py` tells the data from titles and notes, and `headers.py` names the
other columns. `path_tables.py` does the work of `table.py` for a table of simulated paths.
"""
