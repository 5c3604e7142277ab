"""The default method: align, smooth and fit, drop failing detectors, judge. docs/method.md explains it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..maths import contrasts, robust
from ..prepare import calibrator as calibrators
from ..prepare.calibrator import Calibrator
from ..prepare.correction import Correction
from ..prepare.problem import Problem
from ..records import Array
from . import alignment, verdict
from .align import Declined, align
from .trial import Trial

WINDOW_ERROR = 0.02  # of ATM's dispersion and a window's frequency, relative to the other windows


@dataclass(frozen=True)
class Judged:
    verdict: verdict.Verdict
    borrowed: Array  # [antenna], True where the neighbours' estimate is used
    without_m: Array  # [antenna], rms on the calibrator
    with_m: Array  # [antenna]
    window_scale: Array  # [calibrator window], signed
    sure: Array  # [calibrator window], True where the sign is measured


def solve(problem: Problem) -> Correction:
    try:
        return _solve(problem)
    except Declined as why:
        return Correction(False, str(why))
    except np.linalg.LinAlgError:
        return Correction(False, "the power is too irregular to be fitted")


def _solve(problem: Problem) -> Correction:
    aligned = align(problem)
    trial = Trial(problem, aligned, aligned.channels.alive)
    for _ in range(3):
        alive = trial.alive & ~trial.failing()
        if (alive == trial.alive).all() or alive.sum() < 2:
            break
        trial = Trial(problem, aligned, alive)
    judged = _judge(problem, trial)
    path = trial.fill(trial.path()) * (trial.alive | judged.borrowed)
    factor, notes = problem.window_factors(judged.window_scale, judged.sure)
    figures, antennas = _figures(problem, trial, judged, path, factor[0] or 1.0)
    helps, reason, channels = judged.verdict.helps, judged.verdict.reason, aligned.channels
    return Correction(helps, reason, channels.time_s, channels.cadence_s, path, factor, figures, antennas, tuple(notes))


def _judge(problem: Problem, trial: Trial) -> Judged:
    calibrator, signs, asked = trial.calibrator, trial.aligned.signs, problem.settings.scale != "fit"
    borrowed = ~trial.alive & trial.neighbours().any(axis=0)
    trusted = asked or (problem.power.carrier == "wvr" and trial.aligned.channels.sky_seen)
    if calibrator is None:
        unproven = "the calibrator's phases and the power overlap too little to tell whether it helps"
        reason = "it follows the model, with no calibrator to test it" if trusted else unproven
        unknown = np.full(len(borrowed), np.nan)
        return Judged(verdict.Verdict(trusted, reason), borrowed, unknown, unknown, signs, np.zeros(len(signs), bool))
    held_out = trial.fill(trial.held_out)
    q, p = calibrator.compare(held_out[..., None])
    borrowed &= ~verdict.worse(p - q[..., 0], p, calibrator.edges.kind)
    held_out *= trial.alive | borrowed
    without, with_ = calibrators.scatter(calibrator, held_out)
    outcome = verdict.judge(trial.q, trial.p, calibrator, calibrators.improvement(without, with_), trusted)
    if outcome.helps and problem.fixed_signs().any() and _answer(trial, trial.path()).sum() < 0:
        outcome = verdict.Verdict(False, verdict.WRONG_SIGN)  # the fit has turned the weights negative to make up
    return Judged(outcome, borrowed, without, with_, *_window_scales(calibrator, held_out, signs, fit=not asked))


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


def _figures(
    problem: Problem, trial: Trial, judged: Judged, path: Array, factor: float
) -> tuple[dict[str, Any], dict[int, dict[str, Any]]]:
    """For the result: the array's, and each antenna's. `factor` is the first window's sign and scale."""
    channels, fitted, kelvin = trial.aligned.channels, trial.fitted, problem.power.unit == "K"
    if problem.settings.scale == "fit" and judged.verdict.helps:
        answer = _answer(trial, path)
    else:
        answer = robust.divide(np.ones(len(fitted.weights)), fitted.weights.sum())
    degrees_per_m = problem.degrees_per_m * factor
    per_unit = robust.divide(degrees_per_m * (1 + fitted.gain), robust.mean(channels.units * answer, axis=1))
    figures = {
        "improvement": None if trial.calibrator is None else calibrators.improvement(judged.without_m, judged.with_m),
        "lag_s": trial.aligned.lag_s,
        "pwv_mm": channels.pwv_mm,
        "model_degrees_per_k": problem.degrees_per_m / channels.kelvin_per_m.mean() if kelvin else None,
        "degrees_per_k": robust.divide(degrees_per_m, np.mean(channels.kelvin_per_m * answer)) if kelvin else None,
        "weights": robust.divide(fitted.weights, fitted.weights.sum()),
        "smoothing_s": trial.smoothed.spectra.smoothing_s(channels.cadence_s),
    }

    def of_antenna(a: int) -> dict[str, Any]:
        rms = {"rms_without_deg": judged.without_m[a], "rms_with_deg": judged.with_m[a]}
        rms = {key: metres * problem.degrees_per_m for key, metres in rms.items()}
        if not trial.alive[a]:
            return rms | {
                "action": "neighbours" if judged.borrowed[a] else "none",
                "problem": _fault(problem, trial, a),
            }
        gain = {"gain": channels.gain[a] / (1 + fitted.gain[a]), "gain_error": fitted.gain_error[a]}
        return rms | gain | {"action": "radiometer", "degrees_per_unit": per_unit[a]}

    return figures, {a: of_antenna(a) for a in np.flatnonzero(problem.schedule.observing).tolist()}


def _answer(trial: Trial, path: Array) -> Array:
    """[band]: how each answers the path that was found, which says what one unit of the mean power is worth."""
    channels = trial.aligned.channels
    edges = contrasts.within(channels.segment, contrasts.level(channels.cadence_s))
    x, z = edges.of(channels.excess), edges.of(np.where(trial.alive, path, np.nan))[..., None]
    answer = robust.mean(x * z, axis=(0, 1))
    return robust.divide(answer, answer @ trial.fitted.weights)


def _fault(problem: Problem, trial: Trial, antenna: int) -> str:
    if trial.aligned.channels.alive[antenna]:
        return "its power does not follow its phase"
    return "its detector does not see the sky" if np.isfinite(problem.power.values[..., antenna]).any() else "no power"
