"""Move each series in time by an amount of its own."""

import numpy as np

from ..records import Array
from . import timing

BEYOND = 0.5  # of a sample: how far past a segment's first or last one a value is still known


def shift(values: Array, time_s: Array, segment: Array, cadence_s: float, late_s: Array) -> Array:
    """`values` [time, series, ...] as they were read `late_s` [series] later; NaN where that leaves the segment."""
    out, (first, stop) = values.copy(), timing.bounds(segment)
    start_s, end_s = (np.repeat(time_s[edge], stop - first) for edge in (first, stop - 1))
    for series in np.flatnonzero(late_s):
        to_s = time_s + late_s[series]
        out[:, series] = timing.resample(values[:, series], time_s, segment, cadence_s, to_s, segment, 0.0)
        out[(to_s < start_s - BEYOND * cadence_s) | (to_s > end_s + BEYOND * cadence_s), series] = np.nan
    return out
