"""What every part of the reader shares.

`settings.py` holds what the user asked for, `limits.py` how large a file may be, and `grid.py` the grid of cells
that is passed from part to part. `frequency.py` tells how often a history is observed, and `messages.py` holds the
wording of notes and errors.
"""
