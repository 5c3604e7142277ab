"""The default method: align, weigh, smooth, fit, judge. docs/method.md explains it."""

from dataclasses import dataclass, replace

import numpy as np

from ..physics import geometry
from ..physics.transfer import Sky
from ..records import Array, Correction
from . import alignment, anchor, contrasts, response, robust, spatial, verdict
from . import calibrator as calibrators
from .calibrator import Calibrator
from .channels import Channels, place, prepare
from .problem import FEWEST_SAMPLES, Problem
from .response import Prior
from .smoother import Smoothed, smooth
from .spectra import Bounds

WINDOW_ERROR = 0.02  # of ATM's dispersion and a window's frequency, relative to the other windows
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


@dataclass(frozen=True)
class Fitted:
    weights: Array  # [band]
    gain: Array  # [antenna], fractional correction
    gain_error: Array  # [antenna]

    def path(self, sky: Array, shared: Array) -> Array:
        """From the smoothed bands [time, antenna, band] and their shared part [time, band]."""
        own = sky @ self.weights
        return robust.demean(own + self.gain * (own + (shared @ self.weights)[:, None]))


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
        guide = scale * _on_calibrator(calibrator, channels, channels.excess, late_s) @ prior.weights
    calibrator = calibrators.build(phases, problem.schedule, rad_per_m * signs, guide)
    if reach_s and (late_s := alignment.find_lag(channels, calibrator)):
        lag_s = late_s
        channels = _channels(problem, sky, lag_s)
        if abs(lag_s) > channels.cadence_s:  # samples were given to the wrong scans
            late_s = alignment.find_lag(channels, calibrator, 3.0)
            lag_s, channels = lag_s + late_s, _channels(problem, sky, lag_s + late_s) if late_s else channels
        prior = _prior(problem, channels)
    sampled = _on_calibrator(calibrator, channels, channels.excess)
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


def _on_calibrator(calibrator: Calibrator, channels: Channels, values: Array, late_s: float = 0.0) -> Array:
    return calibrator.sample(values, channels.time_s - late_s, channels.segment, channels.cadence_s)


def bounds(aligned: Aligned, alive: Array) -> Bounds:
    """Noise and drift can be no more than the part of the power that the calibrator's path does not explain."""
    calibrator, channels = aligned.calibrator, aligned.channels
    if calibrator is None:
        return Bounds()
    path = np.where(alive, channels.excess @ aligned.weights, np.nan)
    x, p = calibrator.compare(_on_calibrator(calibrator, channels, path[..., None]))
    earlier, later = calibrator.edges.blocks(calibrator.time_s - calibrator.time_s[0])
    noise, drift, least = np.inf, np.inf, 0.0
    for kind in np.unique(calibrator.edges.kind):
        pick = calibrator.edges.kind == kind
        z, seen, apart_s = x[pick, :, 0], p[pick], float(np.mean((later - earlier)[pick]))
        count, present = np.isfinite(z).sum(), np.isfinite(z).any(axis=0).sum()
        power = robust.mean(z**2)
        if count < 10 or not power > 0:
            continue
        share = 1 - robust.divide(robust.mean(z * seen) ** 2, power * robust.mean(seen**2), 0)
        left, margin = share * power * present / (present - 1), 1 + 5 / np.sqrt(count)
        if kind == contrasts.BETWEEN:
            least = left * share / apart_s / margin**2
        else:
            noise = min(noise, 1.5 * margin * left * max(apart_s / channels.cadence_s, 1) / 2)
            drift = min(drift, margin * left / (2 / 3 * apart_s))
    return Bounds(float(noise), float(max(drift, least)), float(least))


class Trial:
    """The smoothed bands for one choice of working antennas, fitted and cross-validated on the calibrator."""

    def __init__(self, problem: Problem, aligned: Aligned, alive: Array) -> None:
        self.alive, self.aligned, self._problem = alive, aligned, problem
        channels, antennas = aligned.channels, len(alive)
        doubt = 0.05 if problem.power.carrier == "wvr" else 0.5  # a WVR hardly sees the ground
        self.distance_m = geometry.distances(problem.antennas.position_m)
        weights = aligned.weights if aligned.weights.any() else aligned.prior.weights
        self.smoothed: Smoothed = smooth(
            channels,
            weights,
            alive,
            problem.schedule.source,
            self.distance_m,
            bounds(aligned, alive),
            doubt,
            problem.settings.smooth_s,
        )
        self.fitted = Fitted(aligned.weights, np.zeros(antennas), np.full(antennas, channels.gain_error))
        self.calibrator = aligned.calibrator
        if aligned.calibrator is not None and problem.phases is not None:
            self._sky = _on_calibrator(aligned.calibrator, channels, self.smoothed.sky)
            self._shared = _on_calibrator(aligned.calibrator, channels, self.smoothed.shared)
            guide = self.fill(self._sky @ aligned.weights)
            rad_per_m = problem.windows.rad_per_m[problem.solved] * aligned.signs
            self.calibrator = calibrators.build(problem.phases, problem.schedule, rad_per_m, guide)
            self._cross_validate(self.calibrator)

    def _cross_validate(self, calibrator: Calibrator) -> None:
        x, self.p = calibrator.compare(self._sky)
        shared, kind = calibrator.edges.of(self._shared), calibrator.edges.kind

        def fit(train: Array) -> Fitted:
            if self._problem.settings.scale != "fit":
                return self.fitted
            weights, weight = response.fit_weights(x[train], self.p[train], kind[train], self.aligned.prior)
            own = x[train] @ weights
            total, spread = own + (shared[train] @ weights)[:, None], self.aligned.channels.gain_error
            return Fitted(weights, *response.fit_gains(total, self.p[train] - own, kind[train], weight, spread))

        self.q, self.held_out = np.full(self.p.shape, np.nan), np.full(calibrator.path_m.shape, np.nan)
        for dumps, test, train in verdict.folds(
            calibrator, np.isfinite(self._sky[..., 0] + calibrator.path_m).any(axis=1)
        ):
            fold = fit(train)
            self.q[test] = fold.path(x[test], shared[test])
            self.held_out[dumps] = fold.path(self._sky[dumps], self._shared[dumps])
        self.fitted = fit(np.ones(len(kind), bool))

    def path(self) -> Array:
        """[time, antenna], for the working antennas, from all of the calibrator."""
        path = self.fitted.path(self.smoothed.sky, self.smoothed.shared)
        if self.calibrator is None or self._problem.settings.scale != "fit":
            return path
        scale = float(robust.divide(robust.rms(path), robust.rms(self.smoothed.sky @ self.aligned.weights), 0))
        rad_per_m = float(np.abs(self._problem.windows.rad_per_m[self._problem.solved]).max())
        return path - anchor.correction(self.smoothed.offsets, scale, self.aligned.channels, self.calibrator, path, rad_per_m)

    def neighbours(self) -> Array:
        """Weights [antenna, antenna] that keep the working antennas and estimate the others within reach."""
        weights, reach_m = np.diag(self.alive).astype(float), self._problem.settings.reach_m
        for antenna in np.flatnonzero(self._problem.schedule.observing & ~self.alive):
            near = np.flatnonzero(self.alive & (self.distance_m[antenna] <= reach_m))
            if len(near):
                weights[near, antenna] = spatial.neighbour_weights(self.smoothed.variogram, near, np.array([antenna]))[
                    :, 0
                ]
        return weights

    def fill(self, path: Array) -> Array:
        """`path` [time, antenna] for every antenna; NaN only at times without power."""
        return np.where(np.isfinite(path).any(axis=1, keepdims=True), np.nan_to_num(path) @ self.neighbours(), np.nan)

    def failing(self) -> Array:
        if self.calibrator is None or self.alive.sum() < 3:
            return np.zeros_like(self.alive)
        others = np.full(self.q.shape, np.nan)
        weights = spatial.from_the_others(self.smoothed.variogram[np.ix_(self.alive, self.alive)])
        others[:, self.alive] = np.nan_to_num(self.q[:, self.alive]) @ weights
        return verdict.failing(self.q, self.p, others, self.calibrator.edges.kind)


def solve(problem: Problem) -> Correction:
    try:
        aligned = align(problem)
    except Declined as why:
        return Correction(False, str(why))
    trial = Trial(problem, aligned, aligned.channels.alive)
    for _ in range(3):
        alive = trial.alive & ~trial.failing()
        if (alive == trial.alive).all() or alive.sum() < 2:
            break
        trial = Trial(problem, aligned, alive)
    return _conclude(problem, trial)


def _conclude(problem: Problem, trial: Trial) -> Correction:
    aligned, channels, calibrator = trial.aligned, trial.aligned.channels, trial.calibrator
    path = trial.fill(trial.path())
    borrowed = ~trial.alive & trial.neighbours().any(axis=0)
    asked = problem.settings.scale != "fit"
    trusted = asked or (problem.power.carrier == "wvr" and channels.sky_seen)
    without = with_ = np.full(len(borrowed), np.nan)
    measured, sure = aligned.signs, np.zeros(len(aligned.signs), bool)
    if calibrator is None:
        unproven = "the calibrator's phases and the power overlap too little to tell whether it helps"
        outcome = verdict.Verdict(
            trusted, "it follows the model, with no calibrator to test it" if trusted else unproven
        )
    else:
        held_out = trial.fill(trial.held_out)
        q, p = calibrator.compare(held_out[..., None])
        harmed = borrowed & verdict.worse(p - q[..., 0], p, calibrator.edges.kind)
        path[:, harmed], held_out[:, harmed], borrowed = (
            0 * path[:, harmed],
            0 * held_out[:, harmed],
            borrowed & ~harmed,
        )
        without, with_ = verdict.scatter(calibrator, held_out)
        outcome = verdict.judge(trial.q, trial.p, calibrator, verdict.improvement(without, with_), trusted)
        measured, sure = _window_scales(calibrator, held_out, aligned.signs, fit=not asked)
    factor, notes = problem.window_factors(measured, sure)
    # How each band answers the path that was found, and so what one unit of the mean power is worth.
    edges = contrasts.within(channels.segment, max(0, int(np.log2(8 / channels.cadence_s))))
    x, z = edges.of(channels.excess), edges.of(np.where(trial.alive, path, np.nan))[..., None]
    answer = robust.mean(x * z, axis=(0, 1))
    answer = robust.divide(answer, answer @ trial.fitted.weights)
    if asked or not outcome.helps:
        answer = robust.divide(np.ones(len(answer)), trial.fitted.weights.sum())
    degrees_per_m = problem.degrees_per_m * (factor[0] or 1.0)
    per_unit = robust.divide(degrees_per_m * (1 + trial.fitted.gain), robust.mean(channels.units * answer, axis=1))
    kelvin = problem.power.unit == "K"
    figures = {
        "improvement": None if calibrator is None else verdict.improvement(without, with_),
        "lag_s": aligned.lag_s,
        "pwv_mm": channels.pwv_mm,
        "model_degrees_per_k": problem.degrees_per_m / channels.kelvin_per_m.mean() if kelvin else None,
        "degrees_per_k": robust.divide(degrees_per_m, np.mean(channels.kelvin_per_m * answer)) if kelvin else None,
        "weights": robust.divide(trial.fitted.weights, trial.fitted.weights.sum()),
        "smoothing_s": trial.smoothed.spectra.smoothing_s(channels.cadence_s),
    }
    antennas = {
        int(a): {
            "action": "radiometer" if trial.alive[a] else "neighbours" if borrowed[a] else "none",
            "problem": "" if trial.alive[a] else _problem_with(problem, channels, a),
            "gain": channels.gain[a] / (1 + trial.fitted.gain[a]) if trial.alive[a] else None,
            "gain_error": trial.fitted.gain_error[a] if trial.alive[a] else None,
            "degrees_per_unit": per_unit[a] if trial.alive[a] else None,
            "rms_without_deg": without[a] * problem.degrees_per_m,
            "rms_with_deg": with_[a] * problem.degrees_per_m,
        }
        for a in np.flatnonzero(problem.schedule.observing)
    }
    return Correction(
        *vars(outcome).values(), channels.time_s, channels.cadence_s, path, factor, figures, antennas, tuple(notes)
    )


def _window_scales(calibrator: Calibrator, estimate: Array, signs: Array, fit: bool) -> tuple[Array, Array]:
    """Each calibrator window's signed scale relative to the rest, and whether its sign is sure."""
    value, error = alignment.window_slopes(calibrator, estimate)
    sure, scale = np.abs(value) > 3 * error, np.ones(len(value))
    if fit and sure.sum() > 1:
        off = np.abs(value) / np.average(np.abs(value[sure]), weights=error[sure] ** -2) - 1
        spread = np.maximum(WINDOW_ERROR, np.abs(off) - 3 * error)
        scale += np.where(sure, off * spread**2 / (spread**2 + error**2), 0)
    if not sure.any():  # together they may be sure, though none is alone
        sure = np.full(len(value), np.sum(value / error) > 2.5 * np.sqrt(len(value)) and abs(signs.sum()) == len(signs))
        return signs, sure
    return signs * np.sign(value) * scale, sure


def _problem_with(problem: Problem, channels: Channels, antenna: int) -> str:
    if channels.alive[antenna]:
        return "its power does not follow its phase"
    return "its detector does not see the sky" if np.isfinite(problem.power.values[..., antenna]).any() else "no power"
