"""Turning the bytes of a file into grids of cells, one for each sheet.

`detection.py` tells the format and unpacks archives. It hands the bytes to `text.py`, `excel.py` or `parquet.py`.
Text that turns out to be a web page goes on to `html.py`.
"""
