"""Reading cells as dates and as numbers.

`dates.py` takes one cell's date apart, and `times.py` its time of day. `written_dates.py` does both for a whole column,
and `date_order.py` decides which part of its dates is the day and which the month. `numbers.py` reads numbers, and
decides for a whole column which mark is the decimal one.
"""
