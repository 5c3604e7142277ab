"""Antenna gains of modulus one. A gain of zero is unknown, and a phase common to all antennas means nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..maths import angles, nanstats
from ..records import Array
from . import phases


@dataclass(frozen=True)
class Gains:
    time_s: Array  # [time], increasing
    gain: Array  # [time, antenna, pol]
    variance: Array | None = None  # [time, antenna, pol], thermal, in square radians; None where that is not measured

    @classmethod
    def joined(cls, parts: Sequence["Gains"]) -> "Gains":
        """In time order, without their variances."""
        time_s = np.concatenate([part.time_s for part in parts])
        order = np.argsort(time_s, kind="stable")
        return cls(time_s[order], np.concatenate([part.gain for part in parts])[order])

    def during(self, times: Array | slice) -> "Gains":
        return Gains(self.time_s[times], self.gain[times], None if self.variance is None else self.variance[times])

    def unwrapped(self) -> Array:
        """Phases [time, antenna, pol] in which each step goes the short way round from the array's; NaN if unknown."""
        phase = phase_of(self.gain).astype(float)
        for series in np.moveaxis(phase, 2, 0):
            series -= _common_phase(series)[:, None]
            series[:] = _unwrapped_past_gaps(series)
        return phase

    def at(self, time_s: Array) -> "Gains":
        """At other times, as applycal interpolates them."""
        return Gains(time_s, gain_of(interpolated(self.time_s, self.unwrapped(), time_s)))


def phase_of(gain: Array) -> Array:
    """Radians, and NaN where the gain is unknown."""
    return np.where(gain != 0, np.angle(gain), np.nan)


def gain_of(phase: Array) -> Array:
    known = np.isfinite(phase)
    phase = np.where(known, phase, 0).astype(np.float32)
    return known * (np.cos(phase) + 1j * np.sin(phase))


def about_array(gain: Array) -> Array:
    """Gains [batch, antenna, ...] with the common phase that makes the median antenna's phase zero."""
    about_mean = gain * angles.unit(gain.sum(axis=1, keepdims=True)).conj()
    median_rad = nanstats.median(phase_of(about_mean), axis=1)
    return about_mean * gain_of(-median_rad)[:, None]


def interpolated(knots_s: Array, values: Array, time_s: Array) -> Array:
    """`values` [knot, ...] at other times [time, ...], as applycal does it: linear, and level past the ends.

    A knot that is NaN is passed over, and a series that has no other is NaN.
    """
    flat = values.reshape(len(knots_s), -1)
    result = np.full((len(time_s), flat.shape[1]), np.nan)
    for column, series in enumerate(flat.T):
        if (known := np.isfinite(series)).any():
            result[:, column] = np.interp(time_s, knots_s[known], series[known])
    return result.reshape(len(time_s), *values.shape[1:])


def mean_on_baselines(gain: Array) -> tuple[Array, Array]:
    """The mean of g_i conj(g_j) over the times of gains [time, antenna], and how many it holds. Both are [baseline]."""
    one, two = np.triu_indices(gain.shape[1], 1)
    known = (gain != 0).astype(np.float32)
    count = (known.T @ known)[one, two]
    return nanstats.divide((gain.T @ gain.conj())[one, two], count, 0), count


def mean_gain(gain: Array) -> Array:
    """The unit gains [1, antenna, pol] that best stand for gains [time, antenna, pol], whatever their common phases."""
    sums = np.stack([np.multiply(*mean_on_baselines(of_pol)) for of_pol in np.moveaxis(gain, 2, 0)])
    return about_array(phases.solve(sums, gain.shape[1]).T[None])


def _common_phase(phase: Array) -> Array:
    """[time]: the sum of the array's mean steps up to each time, of `phase` [time, antenna]."""
    known = np.flatnonzero(np.isfinite(phase).any(axis=1))
    common = np.zeros(len(phase))
    common[known[1:]] = np.cumsum(np.angle(gain_of(np.diff(phase[known], axis=0)).sum(axis=1)))
    return common


def _unwrapped_past_gaps(phase: Array) -> Array:
    """Along the time of `phase` [time, antenna]. What is NaN stays so."""
    known = np.isfinite(phase)
    latest_known = np.maximum.accumulate(np.where(known, np.arange(len(phase))[:, None], 0), axis=0)
    held_through_gaps = np.nan_to_num(np.take_along_axis(phase, latest_known, axis=0))
    return np.where(known, np.unwrap(held_through_gaps, axis=0), np.nan)
