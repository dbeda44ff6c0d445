"""Tables in plain text."""


def text_table(columns: dict[str, list[str]], left: int = 0) -> str:
    """Aligned columns under their titles: the first `left` to the left, the others to the right."""
    aligned = []
    for number, (title, cells) in enumerate(columns.items()):
        width = max(map(len, [title, *cells]))
        aligned.append([cell.ljust(width) if number < left else cell.rjust(width) for cell in [title, *cells]])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=True))
