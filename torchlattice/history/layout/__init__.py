"""Finding the table in a grid of cells.

`table.py` runs the steps for a market history:

    reshaping.py          turns the grid so that dates run down a column, and spreads a long table into series
    split_dates.py        joins a year to its month or week, in hydrologists' calendars too
    date_column.py        finds the column of dates
    data_rows.py          tells the data from titles and notes
    headers.py            names the other columns, with `usgs.py` for the US Geological Survey's
    stamps.py             reads each row's date and time, with `times_of_day.py` for columns of hours and periods
    clock_clues.py        gathers what the table says of its zone, and of which end of an interval it stamps
    timeline.py           gives each row its moment and its local day, on days of 23 and 25 hours too

`path_tables.py` does the work of `table.py` for a table of simulated paths.
"""
