"""The default method's first stage: power and calibrator in step, with the lag, the signs and first weights."""

from dataclasses import dataclass, replace

import numpy as np

from ..physics.transfer import Sky
from ..prepare import calibrator as calibrators
from ..prepare.bands import Channels, prepare
from ..prepare.calibrator import Calibrator
from ..prepare.place import place
from ..prepare.problem import FEWEST_SAMPLES, Problem
from ..records import Array
from . import alignment, response
from .response import Prior

FEWEST_CONTRASTS = 12


class Declined(Exception):
    """The correction cannot be shown to help. The message says why."""


@dataclass(frozen=True)
class Aligned:
    """Power and calibrator in step, with first weights."""

    channels: Channels
    prior: Prior
    weights: Array  # [band]
    lag_s: float
    signs: Array  # [calibrator window]
    calibrator: Calibrator | None


def align(problem: Problem) -> Aligned:
    """Find the lag and the signs, and weights good enough to fit the smoother with."""
    sky, phases, settings = Sky(problem.profile, problem.power.band_hz), problem.phases, problem.settings
    lag_s, rad_per_m = settings.lag_s or 0.0, problem.windows.rad_per_m[problem.solved]
    channels = _channels(problem, sky, lag_s)
    prior, fixed = _prior(problem, channels), problem.fixed_signs()[problem.solved]
    unaided = Aligned(channels, prior, prior.weights, lag_s, np.where(fixed == 0, 1.0, fixed), None)
    if phases is None:
        return unaided
    calibrator = calibrators.build(phases, problem.schedule, rad_per_m)
    signs, guide, late_s = calibrators.relative_signs(calibrator), None, 0.0
    reach_s = alignment.LONGEST_LAG_S if settings.lag_s is None else 0.0
    if calibrators.coherence(calibrators.steps(phases.phase, calibrator.segment)) < 0.6 and (
        found := alignment.search_wrapped(channels, prior.weights, phases, calibrator, rad_per_m, reach_s)
    ):
        scale, late_s, signs = found
        guide = scale * on_calibrator(calibrator, channels, channels.excess, late_s) @ prior.weights
    calibrator = calibrators.build(phases, problem.schedule, rad_per_m * signs, guide)
    if reach_s and (late_s := alignment.find_lag(channels, calibrator)):
        lag_s = late_s
        channels = _channels(problem, sky, lag_s)
        if abs(lag_s) > channels.cadence_s:  # samples were given to the wrong scans
            late_s = alignment.find_lag(channels, calibrator, 3.0)
            lag_s, channels = lag_s + late_s, _channels(problem, sky, lag_s + late_s) if late_s else channels
        prior = _prior(problem, channels)
    sampled = on_calibrator(calibrator, channels, channels.excess)
    x, p = calibrator.compare(sampled)
    kind = calibrator.edges.kind
    if np.isfinite(p[kind == 0]).sum() < FEWEST_CONTRASTS and np.isfinite(p).sum() < 2 * FEWEST_CONTRASTS:
        return replace(unaided, channels=channels)
    value, error = alignment.slope(x @ prior.weights, p, kind, response.importance(p, kind) * (kind >= 0)[:, None])
    if value < (-2.5 * error if problem.power.carrier == "wvr" else 0):  # a WVR is ALMA's, unless it plainly is not
        signs = -signs
    signs, weights = np.where(fixed == 0, signs, fixed), prior.weights
    calibrator = calibrators.build(phases, problem.schedule, rad_per_m * signs, guide)
    for turn in range(2):
        if settings.scale == "fit":
            x, p = calibrator.compare(sampled)
            pick = (calibrator.edges.kind >= 0) | bool(turn)
            weights = response.fit_weights(x[pick], p[pick], calibrator.edges.kind[pick], prior)[0]
        if not turn:
            calibrator = calibrators.build(phases, problem.schedule, rad_per_m * signs, sampled @ weights)
    return Aligned(channels, prior, weights, lag_s, signs, calibrator)


def _channels(problem: Problem, sky: Sky, lag_s: float) -> Channels:
    placed = place(problem.power, problem.antennas, problem.schedule, lag_s)
    per_source = np.bincount(problem.schedule.source[placed.segment], minlength=1).max()
    if per_source < FEWEST_SAMPLES or not (np.diff(placed.segment) == 0).any():
        raise Declined(
            f"the power is too sparse to follow the atmosphere: {len(placed.time_s)} sample times on the sky"
        )
    channels = prepare(problem.power, placed, problem.schedule, sky)
    if channels is None or (np.isfinite(channels.excess[..., 0]).sum(axis=1) >= 2).sum() < FEWEST_SAMPLES:
        raise Declined("fewer than two antennas have a working detector at the same time")
    return channels


def _prior(problem: Problem, channels: Channels) -> Prior:
    if problem.power.unit != "K":
        return response.model_prior(channels, None)
    # Between the lines, models of the vapour's continuum differ by a fifth.
    error = 0.05 if problem.power.carrier == "wvr" else 0.25
    prior = response.model_prior(channels, float(np.hypot(error, (problem.windows.dispersion[0] - 1) / 2)))
    if isinstance(problem.settings.scale, str):
        return prior
    model = problem.degrees_per_m / channels.kelvin_per_m.mean()
    return replace(prior, weights=prior.weights * abs(problem.settings.scale) / model)


def on_calibrator(calibrator: Calibrator, channels: Channels, values: Array, late_s: float = 0.0) -> Array:
    return calibrator.sample(values, channels.time_s - late_s, channels.segment, channels.cadence_s)
