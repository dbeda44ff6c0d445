"""Reading cells as dates and as numbers.

`dates.py` takes one cell's date apart, and `date_order.py` decides for a whole column which part is the day and which
the month. `numbers.py` reads numbers, and decides for a whole column which mark is the decimal one.
"""
