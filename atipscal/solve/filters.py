"""The paper's low-pass filter, and the detector's time constant."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_banded
from scipy.ndimage import convolve1d

from ..records import Array
from . import timing


def sinc_kernel(cadence_s: float, cutoff_hz: float, halfwidth_s: float) -> Array:
    """sin(2 pi f t) / (pi t) for |t| up to the half width, scaled so that a constant passes unchanged."""
    if 2 * cutoff_hz * cadence_s >= 1:
        return np.ones(1)  # the samples hold nothing above the cutoff
    reach = int(halfwidth_s / cadence_s + 1e-6)
    kernel = np.sinc(2 * cutoff_hz * cadence_s * np.arange(-reach, reach + 1))
    return kernel / kernel.sum()


def _by_segment(
    values: Array, time_s: Array, segment: Array, cadence_s: float, apply: Callable[[Array], Array]
) -> Array:
    """Run a filter on each segment's even grid, with gaps joined by straight lines and blanked again after."""
    out = np.full(values.shape, np.nan)
    for first, stop in zip(*timing.bounds(segment)):
        cell, good = (
            np.rint((time_s[first:stop] - time_s[first]) / cadence_s).astype(int),
            np.isfinite(values[first:stop]),
        )
        even = np.zeros((cell[-1] + 1, values.shape[1]))
        for column in np.flatnonzero(good.any(axis=0)):
            pick = good[:, column]
            even[:, column] = np.interp(np.arange(len(even)), cell[pick], values[first:stop, column][pick])
        out[first:stop] = np.where(good, apply(even)[cell], np.nan)
    return out


def low_pass(
    values: Array, time_s: Array, segment: Array, cadence_s: float, cutoff_hz: float, halfwidth_s: float
) -> Array:
    """`values` [time, antenna] through the truncated sinc. A scan's edges are mirrored about its straight-line trend."""
    kernel = sinc_kernel(cadence_s, cutoff_hz, halfwidth_s)

    def apply(even: Array) -> Array:
        line = np.vander(np.arange(len(even)), 2)
        trend = line @ np.linalg.lstsq(line, even, rcond=None)[0]
        padded = np.pad(even - trend, ((len(kernel) // 2,) * 2, (0, 0)), mode="symmetric")
        return trend + convolve1d(padded, kernel, axis=0)[len(kernel) // 2 :][: len(even)]

    return _by_segment(values, time_s, segment, cadence_s, apply)


def slow_down(values: Array, time_s: Array, segment: Array, cadence_s: float, time_constant_s: float) -> Array:
    """What a detector with that time constant makes of `values` [time, antenna]."""
    if time_constant_s <= 0:
        return values
    ratio = cadence_s / time_constant_s
    kept = np.exp(-ratio)
    newest = 1 - (1 - kept) / ratio  # exact for input that is linear between samples

    def apply(even: Array) -> Array:
        drive = np.concatenate([even[:1], newest * even[1:] + (1 - kept - newest) * even[:-1]])
        return solve_banded((1, 0), np.repeat([[1.0], [-kept]], len(even), axis=1), drive)

    return _by_segment(values, time_s, segment, cadence_s, apply)


def speed_up(values: Array, time_s: Array, segment: Array, cadence_s: float, time_constant_s: float) -> Array:
    """The inverse of `slow_down`. It amplifies noise, so low-pass the values first."""

    def apply(even: Array) -> Array:
        return even + time_constant_s * np.gradient(even, cadence_s, axis=0) if len(even) > 1 else even

    return _by_segment(values, time_s, segment, cadence_s, apply)
