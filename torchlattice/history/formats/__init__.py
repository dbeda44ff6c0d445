"""Turning the bytes of a file into grids of cells, one for each sheet.

`detection.py` tells the format and unpacks archives. It hands the bytes to `text.py` for CSV and HTML, or to
`binary.py` for Excel and Parquet.
"""
