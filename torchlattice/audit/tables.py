"""Tables in plain text, for the command's output and for `str(check(...))`.

rich lays them out, since it knows how wide each character is shown. The text is the same on a terminal, in a log and
in a notebook: it has no colours or borders, and is never wrapped or cropped.
"""

import io
import sys


def text_table(columns: dict[str, list[str]], left: int = 0) -> str:
    """Return aligned columns under their titles: the first `left` to the left, the others to the right."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, padding=(0, 2, 0, 0))  # two spaces to the right of each column
    body = []
    for number, (title, cells) in enumerate(columns.items()):
        # rich reads no markup or emoji codes in a Text. It would crop a cell whose tabs it expanded itself.
        header, *texts = [Text(cell.expandtabs()) for cell in [title, *cells]]
        width = max(text.cell_len for text in [header, *texts])
        table.add_column(header, justify="left" if number < left else "right", width=width, no_wrap=True)
        body.append(texts)
    for row in zip(*body, strict=True):
        table.add_row(*row)

    # Whatever is left unset here, rich takes from the environment.
    output = io.StringIO()
    console = Console(
        file=output,
        width=sys.maxsize,
        height=sys.maxsize,
        color_system=None,
        force_terminal=False,
        force_jupyter=False,
        legacy_windows=False,
    )
    console.print(table)
    return "\n".join(line.rstrip() for line in output.getvalue().removesuffix("\n").split("\n"))
