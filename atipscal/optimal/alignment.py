"""Bring power and phase into step: the time lag, each window's sign, and a first scale that survives wraps."""

import numpy as np

from ..maths import contrasts, robust
from ..prepare import calibrator as calibrators
from ..prepare.bands import Channels
from ..prepare.calibrator import Calibrator
from ..records import Array, Phases
from . import response

LONGEST_LAG_S = 20.0
SEARCHED_ANTENNAS = 16  # enough to find the peak, and it bounds the cost
SIGNIFICANT = 12.0  # in chi-square, for a lag other than none


def find_lag(channels: Channels, calibrator: Calibrator, reach_s: float = LONGEST_LAG_S) -> float:
    """How many seconds late the power still is; zero unless the calibrator shows it clearly."""
    keep = np.isin(channels.segment, calibrator.segment)
    time_s, segment = channels.time_s[keep], channels.segment[keep]
    usable = np.flatnonzero(channels.alive & np.isfinite(calibrator.path_m).any(axis=0))
    usable = usable[np.argsort(-robust.rms(calibrator.path_m[:, usable], axis=0))[:SEARCHED_ANTENNAS]]
    if len(usable) < 2 or not keep.any():
        return 0.0
    # Interpolating between samples lessens their noise, which would favour half-sample lags.
    values = _blur(channels.excess[keep][:, usable], segment)
    inside = calibrator.edges.kind >= 0
    kinds = [calibrator.edges.kind[inside] == k for k in np.unique(calibrator.edges.kind[inside])]
    filled = np.isfinite(calibrator.path_m[:, usable]).mean()

    def evidence(lag_s: float) -> float:
        sampled = calibrator.sample(values, time_s - lag_s, segment, channels.cadence_s)
        x, p = (changes[inside] for changes in calibrator.compare(sampled, calibrator.path_m[:, usable]))
        total = 0.0
        for pick in kinds:
            good = np.isfinite(p[pick])
            # A fixed count, or the lag that happens to reach one more dump at a scan's edge would win.
            count = min(filled * good.size, 1.3 * good.sum()) * (1 - 1 / len(usable)) - values.shape[-1]
            if count > 15:
                data, target = x[pick][good], p[pick][good]
                left = target - data @ np.linalg.lstsq(data.T @ data, data.T @ target, rcond=1e-10)[0]
                share = robust.divide(left @ left, target @ target, 1.0) / (1 - values.shape[-1] / good.sum())
                total -= count * np.log(max(float(share), 1e-12)) / contrasts.OVERLAP
        return total

    step = max(1.5, float(np.median(calibrator.width_s)) / 2)
    none = evidence(0.0)
    height, best = max([(none, 0.0), *((evidence(n * step), n * step) for n in _steps_within(reach_s / step) if n)])
    for finer in step / 2.0 ** np.arange(1, 5):
        height, best = max((height, best), *((evidence(lag), lag) for lag in (best - finer, best + finer)))
    # Chance gains more from a far lag, at which every weight is fitted to fresh data.
    needed = SIGNIFICANT + len(kinds) * values.shape[-1] * (abs(best) > step) / contrasts.OVERLAP
    return float(best) if height - none > needed else 0.0


def _steps_within(reach: float) -> range:
    return range(-int(reach), int(reach) + 1)


def _blur(values: Array, segment: Array) -> Array:
    index = np.arange(len(segment))
    sides = [np.clip(index + step, 0, len(index) - 1) for step in (-1, 1)]
    around = np.stack([values, values, *(values[np.where(segment[side] == segment, side, index)] for side in sides)])
    return np.where(np.isfinite(values), robust.mean(around, axis=0), np.nan)


def search_wrapped(
    channels: Channels, weights: Array, phases: Phases, calibrator: Calibrator, rad_per_m: Array, reach_s: float
) -> tuple[float, float, Array] | None:
    """Scale, lag and window signs under which phases that wrap from dump to dump become smooth; None if none do."""
    path = channels.excess @ weights
    lowest = int(np.argmin(np.abs(rad_per_m)))
    measured = calibrators.steps(phases.phase, calibrator.segment)[:, :400]
    step_s = max(0.5, float(np.median(phases.width_s)) / 4)
    best = (calibrators.coherence(measured[lowest]) + 0.1, 0.0, 0.0)

    def predicted(lag_s: float) -> Array:
        sampled = calibrator.sample(path, channels.time_s - lag_s, channels.segment, channels.cadence_s)
        return calibrators.steps(sampled, calibrator.segment)[:400]

    size = float(robust.sigma(predicted(0.0) * rad_per_m[lowest]))
    if not size > 0:
        return None
    turns = np.arange(0.3, 12, 0.25) / size  # up to two turns rms from one dump to the next
    for lag_s in step_s * np.array(_steps_within(min(reach_s, 6) / step_s)):
        change = predicted(lag_s) * rad_per_m[lowest]
        best = max(best, *((calibrators.coherence(measured[lowest] - k * change), k, lag_s) for k in (*turns, *-turns)))
    _, scale, lag_s = best
    if not scale:
        return None
    change = scale * predicted(lag_s) * rad_per_m[:, None, None]
    fit = np.array([[calibrators.coherence(m - sign * c) for sign in (1, -1)] for m, c in zip(measured, change)])
    return abs(scale), lag_s, np.sign(scale) * np.where(fit[:, 0] >= fit[:, 1], 1.0, -1.0)


def window_slopes(calibrator: Calibrator, estimate: Array) -> tuple[Array, Array]:
    """Each window's path over the `estimate` [time, antenna], and the error of that: both [window]."""
    slopes = []
    for path in calibrator.window_m:
        x, p = calibrator.compare(estimate[..., None], path)
        slopes.append(slope(x[..., 0], p, calibrator.edges.kind, response.importance(p, calibrator.edges.kind)))
    value, error = np.array(slopes).T
    return value, error


def slope(q: Array, p: Array, kind: Array, weight: Array) -> tuple[float, float]:
    """The weighted slope of contrasts `p` on `q`, and its error."""
    power = float(np.nansum(weight * q**2))
    if not power > 0:
        return 0.0, np.inf
    value = float(np.nansum(weight * q * p)) / power
    variance = np.nansum((weight * q) ** 2 * response.variance_by_kind(p - value * q, kind, weight))
    return value, max(float(np.sqrt(variance * contrasts.OVERLAP)) / power, 1e-9)
