"""Reading cells as dates and as numbers.

`dates.py` takes the dates in a cell or a column apart, and `times.py` a time of day. `date_order.py` decides which part
of a column's dates is the day and which the month. `numbers.py` reads numbers, and decides for a whole column which
mark is the decimal one.
"""
