"""The intervals that the rows of an intraday history cover: how long each is, and whether a row is stamped at its end.

Moments are nanoseconds, in increasing order and without repeats.
"""

import numpy as np

from torchlattice.history.common.zones import DAY, HOUR

_LEAST_RUN = 4  # equal steps in a row, which show a resolution; fewer may be gaps that happen to be alike
_LEAST_REGULAR = 0.5  # the share of steps in such runs; with less, the rows are trades or readings, not intervals
_LONGEST_INTERVAL = 12 * HOUR


def is_intraday(moments: np.ndarray) -> bool:
    return len(moments) > 1 and bool(np.median(np.diff(moments)) <= _LONGEST_INTERVAL)


def interval_lengths(moments: np.ndarray, *, are_ends: bool) -> np.ndarray | None:
    """Return the length of each row's interval, or None if the rows keep no rhythm. The resolution may change."""
    steps = np.diff(moments)
    if not len(steps):
        return None
    starts = np.flatnonzero(np.r_[True, steps[1:] != steps[:-1]])
    sizes = np.diff(np.r_[starts, len(steps)])
    is_regular = np.repeat(sizes >= min(_LEAST_RUN, len(steps)), sizes) & (steps <= _LONGEST_INTERVAL)
    if is_regular.mean() < _LEAST_REGULAR:
        # Many gaps break the runs, but leave every step a multiple of the resolution.
        least = steps.min()
        is_regular = steps == least
        if least > _LONGEST_INTERVAL or is_regular.mean() < _LEAST_REGULAR or (steps % least).any():
            return None
    latest = np.maximum.accumulate(np.where(is_regular, np.arange(len(steps)), is_regular.argmax()))
    lengths = np.minimum(steps[latest], steps)
    return np.r_[lengths[0], lengths] if are_ends else np.r_[lengths, lengths[-1]]


def interval_starts(ends: np.ndarray, longest: int) -> np.ndarray:
    """Return the starts of the intervals. `longest` bounds their length, since rows may have been left out."""
    lengths = interval_lengths(ends, are_ends=True)
    if lengths is None:
        lengths = np.r_[longest, np.diff(ends)][: len(ends)]
    return ends - np.minimum(lengths, longest)


def longest_interval(ends: np.ndarray) -> int:
    lengths = interval_lengths(ends, are_ends=True)
    return int(np.diff(ends).min(initial=_LONGEST_INTERVAL) if lengths is None else lengths.max())


def look_like_ends(times: np.ndarray) -> bool | None:
    """Tell the ends of intervals from their starts by how they fill whole days. None if they do not fill them."""
    if len(times) < 3:
        return None
    if times[0] % DAY == times[1] - times[0] and times[-1] % DAY == 0:
        return True if interval_lengths(times, are_ends=True) is not None else None
    return False if times[0] % DAY == 0 and -times[-1] % DAY == times[-1] - times[-2] else None
