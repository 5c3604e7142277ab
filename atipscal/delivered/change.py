"""The change of phase T that takes one source from the delivered calibration to a new one with our correction.

    T = W - A + interpolated G

W is our correction, A the phase that was applied, and G the calibrator's new solutions.
"""

import numpy as np

from ..maths import angles, nanstats
from ..maths.stretches import Stretches
from ..prepare import phases
from ..records import Array
from . import gains
from .scans import Solutions, SpwSeries
from .turns import turns_lost

# Physical priors
GEOMETRY_S = 1200.0  # over which a term that depends on direction, such as that of an antenna's position, is steady
OFFSET_RAD = 0.3  # the usual size of such a term

# Decision thresholds
OFFSET_SIGMAS = 4.0  # an offset this many times the scatter about it is no difference between two radiometric methods
POWERED_SHARE = 0.75  # of the calibrator's scans either side, for our correction to replace a radiometer's

# Numerical safeguards
STEADY_RAD = 0.02  # no scan counts as steadier
STAND_IN_S = 15.0  # for so long, the nearest change stands in for one that is unknown


def by_power_alone(series: SpwSeries, solutions: Solutions, count_turns: bool = False) -> Array:
    """T [time, antenna] where only interpolated solutions had been applied: W less its own interpolated means.

    With `count_turns`, those means go the way round that the old solutions went, which is for when A is unknown.
    """
    means = series.rad_per_m * solutions.path_m
    if count_turns:
        means = means + 2 * np.pi * turns_lost(means, solutions)
    between = gains.interpolated(solutions.time_s, means, series.grid.time_s)
    return gains.gain_of(np.nan_to_num(series.rad_per_m * series.path_m - between))


def by_exchange(series: SpwSeries, solutions: Solutions, ratio: float = 1.0) -> Array:
    """T [time, antenna, pol] by the whole formula. `ratio` scales solutions that come from another spw."""
    change = series.exchange
    for pol in range(change.shape[2]):
        phase = gains.unwrapped(solutions.gain[..., min(pol, solutions.gain.shape[2] - 1)])
        change[..., pol] *= gains.gain_of(ratio * gains.interpolated(solutions.time_s, phase, series.grid.time_s))
    return change


def source_change(
    series: SpwSeries, solutions: Solutions, segment: Array, radiometer: bool, ratio: float | None = None
) -> Array:
    """T [time, antenna, pol] for one source of a restored set, with no gain unknown.

    `radiometer` says that a radiometer's correction is part of A. `ratio` is given where the solutions are not tied to
    A, as when they are another spw's, and is this spw's phase per metre over theirs.

    T is split into what the power alone gives, and a rest. Of the rest, an offset that lasts may be the work of a table
    that the calibrator cannot show, such as that of the antennas' positions. It must stay applied.
    """
    time_s, tied = series.grid.time_s, ratio is None
    base = np.ones(series.path_m.shape, np.complex64) if radiometer else by_power_alone(series, solutions)
    change = np.repeat(base[..., None], series.applied.shape[2], axis=2)
    if not tied and not radiometer:
        return change
    rest = by_exchange(series, solutions, 1.0 if ratio is None else ratio) * base.conj()[..., None]
    if radiometer:  # it is not taken out where we have nothing to put in its place
        on_calibrator = gains.interpolated(solutions.time_s, solutions.has_power, time_s)
        rest[~(series.has_power & (on_calibrator > POWERED_SHARE))] = 0
    scans = Stretches.of(segment)
    for pol in range(rest.shape[2]):
        offset = lasting_offset(rest[..., pol], time_s, scans, tied)
        if tied and radiometer:
            offset = outliers_only(offset, rest[..., pol], scans)
        change[..., pol] *= filled(_about_scan_centres(rest[..., pol] * offset.conj(), scans), time_s)
    return change


def lasting_offset(rest: Array, time_s: Array, scans: Stretches, near_zero: bool) -> Array:
    """Unit gains [time, antenna]: the part of `rest` [time, antenna] that lasts from scan to scan.

    On each baseline it is the mean of the scans' means m, weighted by exp(-|dt| / GEOMETRY_S) |m|^2 / (1 - |m|^2).
    A scan through which the old solutions went the wrong way round is far from steady, and so hardly counts.
    """
    mean, count = np.array([gains.mean_on_baselines(rest[scan]) for scan in scans]).transpose(1, 0, 2)
    steadiness = np.minimum(np.abs(mean) ** 2, 1)
    precision = count.real / scans.length.max() * steadiness / (1 - steadiness + STEADY_RAD**2)
    middle_s = (time_s[scans.first] + time_s[scans.last]) / 2
    nearness = np.exp(-np.abs(middle_s[:, None] - middle_s) / GEOMETRY_S)
    information = nearness @ (precision * mean)
    if near_zero:
        information += np.where(count.real.any(axis=0), 1 / OFFSET_RAD**2, 0)
    return scans.per_sample(gains.about_array(phases.solve(information, rest.shape[1])))


def outliers_only(offset: Array, rest: Array, scans: Stretches) -> Array:
    """The share of `offset` that is too large to be an error of the radiometric correction that was applied.

    share = max(0, 1 - (OFFSET_SIGMAS * scatter / offset)^4), with the scatter of `rest` about the offset: the antenna's
    own, as a poor radiometer has a larger one, but at least the array's.
    """
    about_offset = gains.phase_of(_about_scan_centres(rest * offset.conj(), scans))
    scatter = np.fmax(nanstats.mad_sigma(about_offset, axis=0), nanstats.mad_sigma(about_offset))
    phase = np.angle(offset)
    share = np.fmax(1 - nanstats.divide(OFFSET_SIGMAS * scatter, phase.astype(float), np.inf) ** 4, 0)
    return gains.gain_of(share * phase)


def _about_scan_centres(gain: Array, scans: Stretches) -> Array:
    """Gains [time, antenna] with a common phase that is continuous, and that leaves most antennas near zero."""
    gain = gains.continuous(gain)
    return gain * scans.per_sample(gains.centre(angles.unit(scans.sum(gain)))).conj()


def filled(gain: Array, time_s: Array) -> Array:
    """Gains [time, antenna] with each unknown one replaced by the nearest, or by one if that is far."""
    gain = gain.copy()
    for series in gain.T:
        known, unknown = np.flatnonzero(series), np.flatnonzero(series == 0)
        if len(known) and len(unknown):
            nearest = known[np.searchsorted((time_s[known[1:]] + time_s[known[:-1]]) / 2, time_s[unknown])]
            series[unknown] = np.where(np.abs(time_s[nearest] - time_s[unknown]) <= STAND_IN_S, series[nearest], 0)
    return np.where(gain == 0, 1, gain)
