"""method='paper': subtract the zero level, low-pass, and multiply by a constant measured on the calibrator."""

from dataclasses import dataclass

import numpy as np

from ..errors import AtipscalError
from ..physics import paper
from ..records import LIGHT_M_S, Array, Correction
from . import alignment, contrasts, filters, response, robust, verdict
from . import calibrator as calibrators
from .calibrator import Calibrator
from .channels import GAIN_SPREAD, Placed, place
from .problem import FEWEST_SAMPLES, Problem

TIME_CONSTANTS_S = (0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0)


@dataclass(frozen=True)
class Signal:
    """The power of all streams as one, about its zero level: kelvins, or fractions of the mean for raw counts."""

    placed: Placed
    values: Array  # [time, antenna], low-passed
    units: Array  # [antenna], power as read per unit of `values`


def predicted_degrees_per_k(problem: Problem) -> float:
    """Equation 7 at the reference frequency, with the ground's temperature."""
    profile, absorption = problem.profile, problem.settings.absorption_m2_kg
    if absorption is None:
        column = profile.wet @ profile.water_share
        absorption = float(
            np.mean([column[np.searchsorted(profile.frequency_hz, hz)].mean() for hz in problem.power.band_hz])
        )
    wavelength_m = LIGHT_M_S / problem.windows.frequency_hz[0]
    return float(np.degrees(paper.phase_from_brightness(wavelength_m, profile.ground_k, absorption, 1.0)))


def _signal(problem: Problem, lag_s: float) -> Signal:
    power, settings = problem.power, problem.settings
    placed = place(power, problem.antennas, problem.schedule, lag_s)
    if not len(placed.time_s):
        raise AtipscalError("No power sample falls inside a scan, so method='paper' has nothing to apply.")
    streams = placed.values.transpose(1, 0, 2).astype(float)
    level = robust.mean(streams, axis=0)
    units = np.ones_like(level) if power.unit == "K" else level
    # Unless the ground pickup is known, it gives each source a zero level of its own.
    zero = level if settings.calibrated else robust.group_means(streams, problem.schedule.source[placed.segment])
    values = robust.mean((streams - zero) / units, axis=1)
    values = filters.low_pass(
        values, placed.time_s, placed.segment, power.cadence_s, settings.cutoff_hz, settings.halfwidth_s
    )
    return Signal(placed, values, robust.mean(np.where(np.isfinite(level), units, np.nan), axis=0))


def _sampled(problem: Problem, calibrator: Calibrator, placed: Placed, values: Array, late_s: float = 0.0) -> Array:
    return calibrator.sample(values, placed.time_s - late_s, placed.segment, problem.power.cadence_s)


def _delays(problem: Problem, calibrator: Calibrator, signal: Signal, reach_s: float) -> tuple[float, float]:
    """The further lag and the time constant with which the phase best predicts the power."""
    settings, dump_s = problem.settings, float(np.median(calibrator.width_s))
    grid = calibrator.time_s, calibrator.segment, dump_s
    path = filters.low_pass(calibrator.path_m, *grid, settings.cutoff_hz, settings.halfwidth_s)
    duration_s = dump_s * 2.0**calibrator.edges.kind
    pick = (calibrator.edges.kind >= 0) & (duration_s > min(0.2 / settings.cutoff_hz, duration_s.max(initial=0) / 2))
    kind = calibrator.edges.kind[pick]

    def best_lag(constant_s: float, lags_s: Array) -> tuple[float, float, float]:
        slowed, costs = filters.slow_down(path, *grid, constant_s), []
        for lag_s in lags_s:
            x, p = calibrator.compare(
                _sampled(problem, calibrator, signal.placed, signal.values, lag_s)[..., None], slowed
            )
            x, p = x[pick, :, 0], p[pick]
            left = x - p * alignment.slope(p, x, kind, response.importance(x, kind))[0]
            share = robust.divide(response.variance_by_kind(left, kind), response.variance_by_kind(x, kind), 1.0)
            costs.append(float(np.log(np.maximum(share, 1e-12)).sum()) * (present - 1) / contrasts.OVERLAP)
        return min(costs), float(lags_s[np.argmin(costs)]), constant_s

    present, fixed_s = np.isfinite(path).any(axis=0).sum(), settings.time_constant_s
    free = np.array([0.0]) if reach_s == 0 else np.linspace(-0.6, 0.6, 7)
    none = best_lag(fixed_s or 0.0, np.zeros(1))
    rough = best_lag(fixed_s or 0.0, np.arange(-int(reach_s), int(reach_s) + 1.0))
    delayed = best_lag(fixed_s or 0.0, rough[1] + free)
    # To first order a time constant is a delay, so each is tried with the rest of that delay as lag.
    tried = [] if fixed_s is not None else TIME_CONSTANTS_S
    slowed = min([best_lag(c, (delayed[1] - 0.8 * c) * bool(reach_s) + free * (1 + c / 4)) for c in tried] or [none])
    pure = min([best_lag(c, np.zeros(1)) for c in tried] or [none])
    penalty = alignment.SIGNIFICANT / 2
    choices = [(none, 0.0), (pure, penalty), (delayed, 1.2 * penalty), (slowed, 2.2 * penalty)]
    return min(choices, key=lambda choice: choice[0][0] + choice[1])[0][1:]


def _calibrator(problem: Problem) -> tuple[Calibrator | None, Array]:
    """The calibrator's path with all windows moving alike, and the signs that make them."""
    if problem.phases is None or len(problem.phases.time_s) < FEWEST_SAMPLES:
        return None, np.ones(len(problem.solved))
    rad_per_m = problem.windows.rad_per_m[problem.solved]
    signs = calibrators.relative_signs(calibrators.build(problem.phases, problem.schedule, rad_per_m))
    return calibrators.build(problem.phases, problem.schedule, rad_per_m * signs), signs


def _least_squares(calibrator: Calibrator, power: Array) -> float:
    """Metres of path per unit of `power` [time, antenna], each scan about its own mean; NaN if they never meet."""
    both = np.stack([power, calibrator.path_m], axis=-1)
    both[np.isnan(both).any(axis=-1)] = np.nan
    x, p = np.moveaxis(robust.demean(both - robust.group_means(both, calibrator.segment), axis=1), -1, 0)
    return float(robust.divide(np.nansum(x * p), np.nansum(x * x))) if np.isfinite(x).sum() > FEWEST_SAMPLES else np.nan


def solve(problem: Problem) -> Correction:
    settings, cadence_s, kelvin = problem.settings, problem.power.cadence_s, problem.power.unit == "K"
    lag_s, constant_s = settings.lag_s or 0.0, settings.time_constant_s or 0.0
    (calibrator, signs), signal = _calibrator(problem), _signal(problem, lag_s)
    if calibrator is not None and np.isnan(
        _least_squares(calibrator, _sampled(problem, calibrator, signal.placed, signal.values))
    ):
        calibrator = None
    if calibrator is None and settings.scale == "fit":
        raise AtipscalError("Too little calibrator data has power to fit the scale on. Give scale='model' or a number.")
    for reach_s in (alignment.LONGEST_LAG_S / 2, 1.0) if calibrator is not None else ():
        late_s, constant_s = _delays(problem, calibrator, signal, reach_s * (settings.lag_s is None))  # type: ignore[arg-type]
        if not late_s:
            break
        lag_s += late_s
        signal = _signal(problem, lag_s)
    placed = signal.placed
    values = filters.speed_up(signal.values, placed.time_s, placed.segment, cadence_s, constant_s)
    predicted = predicted_degrees_per_k(problem)
    gain, error, measured, sure = np.zeros(values.shape[1]), np.full(values.shape[1], np.nan), np.nan, signs == 0
    if calibrator is not None:
        sampled = _sampled(problem, calibrator, placed, values)
        measured, sure = _least_squares(calibrator, sampled), signs != 0
        if settings.scale == "fit":  # each detector's gain is its own
            x, p = calibrator.compare(measured * sampled[..., None])
            kind, spread = (
                calibrator.edges.kind,
                GAIN_SPREAD["K" if kelvin else "counts"] / (5 if settings.calibrated else 1),
            )
            total = calibrator.edges.of(measured * sampled)
            gain, error = response.fit_gains(
                total, p - x[..., 0], kind, response.importance(p, kind) * (kind >= 0)[:, None], spread
            )
            gain -= gain[np.isfinite(signal.units)].mean()
            measured = _least_squares(calibrator, sampled * (1 + gain))
    given = predicted if settings.scale == "model" else settings.scale
    m_per_unit = abs(measured if isinstance(given, str) else given / problem.degrees_per_m)
    natural = signs * (np.sign(measured) or 1.0)
    factor, notes = problem.window_factors(natural, sure)
    path = robust.demean(m_per_unit * (1 + gain) * values)
    without = with_ = np.full(len(gain), np.nan)
    if calibrator is not None:
        along = np.sign(np.sum(factor[problem.solved] * signs))
        without, with_ = verdict.scatter(calibrator, along * _sampled(problem, calibrator, placed, path))
    degrees = problem.degrees_per_m
    measured = abs(measured) * degrees * (natural[problem.solved == 0].sum() or factor[0] or 1.0)
    if kelvin:
        found = f"{measured:.1f}" if calibrator is not None else "not"
        notes.append(
            f"Degrees per kelvin: {predicted:.1f} predicted by equation 7, {found} measured on the calibrator."
        )
    if not settings.calibrated:
        notes.append("With no detector file the ground pickup is unknown, so each source has its own zero level.")
    figures = {
        "improvement": None if calibrator is None else verdict.improvement(without, with_),
        "lag_s": lag_s,
        "time_constant_s": constant_s,
        "smoothing_s": 1 / (2 * settings.cutoff_hz),
        "pwv_mm": problem.profile.pwv_mm,
        "model_degrees_per_k": predicted if kelvin else None,
        "degrees_per_k": measured if kelvin else None,
    }
    antennas = {
        int(a): {
            "action": "radiometer" if np.isfinite(signal.units[a]) else "none",
            "problem": "" if np.isfinite(signal.units[a]) else "no power",
            "gain": 1 / (1 + gain[a]) if np.isfinite(signal.units[a]) else None,
            "gain_error": error[a],
            "degrees_per_unit": (factor[0] or 1.0) * degrees * m_per_unit * (1 + gain[a]) / signal.units[a],
            "rms_without_deg": without[a] * degrees,
            "rms_with_deg": with_[a] * degrees,
        }
        for a in np.flatnonzero(problem.schedule.observing)
    }
    reason = "method='paper' is always applied"
    if calibrator is not None:
        reason += (
            f"; it divides the calibrator's phase rms by {figures['improvement']:.2f}, on the data it was fitted to"
        )
    return Correction(True, reason, placed.time_s, cadence_s, path, factor, figures, antennas, tuple(notes))
