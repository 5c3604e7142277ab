"""Averages over time that never reach across a change of segment."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..records import Array
from . import robust, timing


def running_mean(values: Array, segment: Array, samples: float) -> Array:
    """Of those `values` [time, ...] that are known; the others stay NaN."""
    size, known = 2 * int(samples / 2) + 1, np.isfinite(values)  # odd, so that it is centred
    both = np.stack([np.where(known, values, 0), known], axis=-1)
    pieces = [both[first:stop] for first, stop in zip(*timing.bounds(segment))]
    both = np.concatenate([uniform_filter1d(piece, size, axis=0, mode="constant") for piece in pieces])
    return robust.divide(both[..., 0], np.where(known, both[..., 1], 0))


def even_blocks(time_s: Array, segment: Array, cadence_s: float, samples: int) -> Array:
    """Increasing labels [time] that cut each segment into equal pieces of about so many `samples`."""
    first, stop = timing.bounds(segment)
    count = np.maximum(np.rint((time_s[stop - 1] - time_s[first]) / cadence_s + 1), 1)
    parts, place = np.maximum(np.rint(count / samples), 1), timing.since_start(time_s, segment) / cadence_s + 0.5
    cell = (place * np.repeat(parts / count, stop - first)).astype(int)
    return np.cumsum(np.r_[0, (np.diff(cell) != 0) | (np.diff(segment) != 0)])
