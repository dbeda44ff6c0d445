"""What every part of the reader shares.

`settings.py` holds what the user asked for, `limits.py` how large a file may be, and `grid.py` the grid of cells
that is passed from part to part. `frequency.py` tells how often a history is observed and how long a row lasts, and
`messages.py` holds the wording of notes and errors.

Four files deal with time within the day. `zones.py` knows when each zone's clock changes, and `clock_changes.py` places
local times across those changes. `clock.py` uses them to put a history on its local clock, as the models need it, and
`joining.py` to bring the series of several files together.
"""
