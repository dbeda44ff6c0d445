"""Short lists of names and of stages, for the notes and errors of an import."""

MOST_LISTED = 3  # items in one list, so that a message stays a few lines long however large the file


def listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    return ", ".join(names[:MOST_LISTED]) + more


def stage_runs(stages: set[int]) -> str:
    """Write 1, 2, 3, 7 as "stages 1 to 3, 7"."""
    firsts = sorted(stage for stage in stages if stage - 1 not in stages)
    lasts = sorted(stage for stage in stages if stage + 1 not in stages)
    if len(firsts) > MOST_LISTED:
        return f"{len(stages)} of the stages from {firsts[0]} to {lasts[-1]}"
    runs = [f"{first} to {last}" if first < last else str(first) for first, last in zip(firsts, lasts, strict=True)]
    return f"{'stages' if len(stages) > 1 else 'stage'} {', '.join(runs)}"
