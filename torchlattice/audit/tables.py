"""Tables in plain text, for the command's output and for `str(check(...))`.

The text is the same on a terminal, in a log and in a notebook: it has no colours or borders, and is never wrapped or
cropped. rich tells how wide each character is shown.
"""

from itertools import zip_longest


def text_table(columns: dict[str, list[str]], left: int = 0) -> str:
    """Return aligned columns under their titles: the first `left` to the left, the others to the right."""
    from rich.cells import cell_len

    rows = [list(columns), *zip(*columns.values(), strict=True)]
    lines = [
        line for row in rows for line in zip_longest(*(cell.expandtabs().split("\n") for cell in row), fillvalue="")
    ]
    aligned = []
    for number, cells in enumerate(zip(*lines, strict=True)):
        width = max(map(cell_len, cells))
        pad = str.ljust if number < left else str.rjust
        aligned.append([pad(cell, width + len(cell) - cell_len(cell)) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*aligned, strict=True))
