"""Telling from a table's values which axis is time, and which columns only count frames."""

import numpy as np

_FEWEST_FRAMES = 20
_MOST_FRAMES = 2000  # More add nothing to the evidence.


def is_counter(values: np.ndarray) -> bool:
    """Return whether a column holds times, or the numbers of frames or regions.

    These rise in equal steps, perhaps with gaps or a new start, or for longer than any signal.
    """
    values = values[np.isfinite(values)]
    if len(values) < 5:
        return False
    steps = np.diff(values)
    if (usual := np.median(steps)) > 0 and np.mean(np.abs(steps - usual) <= 0.01 * usual) >= 0.8:
        return True
    is_whole = bool((values == values.round()).all())
    return bool((steps > 0).all()) and len(values) >= (10 if is_whole else 50)


def find_counters(table: np.ndarray) -> np.ndarray:
    """Return which columns of a rows × columns table are counters."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(table, axis=0)
    mostly_rise = (steps > 0).sum(axis=0) >= 0.8 * np.isfinite(steps).sum(axis=0)
    found = np.zeros(table.shape[1], dtype=bool)
    for column in np.flatnonzero(mostly_rise):
        found[column] = is_counter(table[:, column])
    return found


def _signals(table: np.ndarray) -> np.ndarray:
    """Return the complete, varying rows and columns, with the means of both taken out."""
    table = table[:_MOST_FRAMES, :_MOST_FRAMES]
    known = np.isfinite(table)
    table = table[known.mean(axis=1) > 0.1][:, known.mean(axis=0) > 0.1]
    table = table[:, np.isfinite(table).all(axis=0)]
    if min(table.shape) < 2:
        return np.empty((0, 0))
    table = table[~find_counters(table.T)][:, ~find_counters(table)]
    if min(table.shape) < 2:
        return np.empty((0, 0))
    table = table[np.ptp(table, axis=1) > 0][:, np.ptp(table, axis=0) > 0]
    if min(table.shape) < 2:
        return np.empty((0, 0))
    table = table / np.abs(table).max()
    table = table - table.mean(axis=0)
    return table - table.mean(axis=1, keepdims=True)


def _runs_in_time(table: np.ndarray) -> bool:
    """Return whether nearly every row resembles the next, and more than the one after that.

    Regions that are sorted by network or hemisphere resemble their neighbours too, but that has
    breaks, or does not fade with distance.
    """
    if len(table) < _FEWEST_FRAMES or table.shape[1] < 3:
        return False
    unit = table / np.maximum(np.linalg.norm(table, axis=1, keepdims=True), 1e-300)
    near, far = ((unit[lag:] * unit[:-lag]).sum(axis=1) for lag in (1, 2))
    fades = 1 - np.median(far) > 1.2 * (1 - np.median(near))
    return bool(np.quantile(near, 0.2) > 0.1 and np.median(near) > 0.25 and fades)


def find_time_axis(table: np.ndarray) -> int | None:
    """Return the axis of a table along which it is autocorrelated, as BOLD is in time.

    None if that is so of both axes or of neither. Each row's and column's mean is taken out first,
    so that neither the regions' levels nor the global signal count.
    """
    signals = _signals(table)
    down, across = _runs_in_time(signals), _runs_in_time(signals.T)
    return None if down == across else int(across)
