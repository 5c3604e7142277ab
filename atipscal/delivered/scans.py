"""Solve a calibrator's scans again, as gaincal would with our correction in place of what was applied."""

from dataclasses import dataclass, replace

import numpy as np

from ..maths import angles, nanstats
from ..prepare import phases
from ..records import Array
from . import gains
from .applied import any_applied
from .grid import Grid, weighted_sums
from .residual import ABSORBED_SHARE, residual
from .trial import CoherenceTrial, try_change


@dataclass(frozen=True)
class SpwSeries:
    """One spw of `vis`, integration by integration."""

    grid: Grid
    rad_per_m: float
    path_m: Array  # [time, antenna], our correction; bridged where there is no power
    has_power: Array  # [time, antenna], its own or its neighbours'
    on_source: Array  # [time, antenna]
    applied: Array  # [time, antenna, pol], unit gains; zero where flagged

    def during(self, times: Array) -> "SpwSeries":
        arrays = self.path_m, self.has_power, self.on_source, self.applied
        return SpwSeries(self.grid.during(times), self.rad_per_m, *(values[times] for values in arrays))

    @property
    def exchange(self) -> Array:
        """exp(i (W - A)) [time, antenna, pol]: it takes out the applied phase A, and puts in our correction W."""
        return gains.gain_of(self.rad_per_m * self.path_m)[..., None] * self.applied.conj()


@dataclass(frozen=True)
class Solutions:
    """A calibrator's, one for each scan."""

    time_s: Array  # [scan]
    gain: Array  # [scan, antenna, pol]: G, which the calibrated data need once the exchange is made
    path_m: Array  # [scan, antenna]: the mean of our correction, as gaincal would find it
    has_power: Array  # [scan, antenna]: the share of the scan; NaN where flagged
    drift_rad_s: Array  # [scan, 2, antenna]: the rate of the phase that our correction leaves, in each half of the scan
    calibrated: bool  # whether any phase had been applied to it
    each_integration: bool  # whether it had been solved so
    trial: CoherenceTrial  # of the exchange, inside its scans

    @classmethod
    def joined(cls, parts: list["Solutions"]) -> "Solutions":
        order = np.argsort(np.concatenate([part.time_s for part in parts]), kind="stable")

        def join(name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in parts])[order]

        return cls(
            **{name: join(name) for name in ("time_s", "gain", "path_m", "has_power", "drift_rad_s")},
            calibrated=all(part.calibrated for part in parts),
            each_integration=bool(np.mean([part.each_integration for part in parts]) > 0.5),
            trial=sum((part.trial for part in parts), CoherenceTrial()),
        )


def solve_scans(series: SpwSeries, datacolumn: str, channels: Array) -> Solutions | None:
    """`series` holds one calibrator, whose calibrated visibilities R are in `datacolumn`. None if all is flagged.

        G = arg sum_t R exp(-i (W - A))

    That is M + r, where M is the same with R = 1, and r is what the old solutions left of the scan's mean.
    """
    solved = []
    for number in dict.fromkeys(series.grid.scan.tolist()):
        scan = series.during(series.grid.scan == number)
        solved.append(_solve_scan(scan, *weighted_sums(scan.grid, datacolumn, channels)))
    if not any(solved):
        return None
    parts, excess, variance = zip(*filter(None, solved))
    solutions = Solutions.joined(list(parts))
    excess_gain = gains.gain_of(np.nan_to_num(without_new_noise(np.array(excess), np.array(variance))))
    return replace(solutions, gain=solutions.gain * excess_gain)


def without_new_noise(excess: Array, variance: Array) -> Array:
    """r [scan, antenna, pol], given its thermal variance, less any noise that the old solutions did not have.

    If each polarisation had its own solutions, they took out its noise, and r is the same in both. Otherwise they
    were combined or came from another spw, and are better than this spw could give: r is then averaged, and shrunk by
    Wiener's factor, 1 - variance / mean(r^2).
    """
    if excess.shape[2] < 2:
        return excess
    difference = nanstats.mad_sigma(excess[..., 0] - excess[..., 1]) ** 2
    if not difference > ABSORBED_SHARE * 2 * nanstats.median(variance):
        return excess
    mean = nanstats.mean(excess, axis=2, keepdims=True)
    noise_share = nanstats.divide(nanstats.median(variance) / 2, nanstats.mad_sigma(mean) ** 2, 1)
    return np.broadcast_to(mean * np.maximum(1 - noise_share, 0), excess.shape)


def _solve_scan(series: SpwSeries, sums: Array, weight: Array) -> tuple[Solutions, Array, Array] | None:
    """The scan with M as its gain, then r and its variance [antenna, pol]. The sums are [time, baseline, pol]."""
    antennas, time_s = series.grid.antennas, series.grid.time_s
    exchange = np.where(series.on_source[..., None], series.exchange, 0)
    exchange = phases.on_baselines(exchange.transpose(0, 2, 1)).transpose(0, 2, 1)
    sums, weight = np.where(exchange != 0, sums, 0), np.where(exchange != 0, weight, 0)
    if not sums.any():
        return None
    exchanged = sums * exchange.conj()
    measured = phases.solve(exchanged.sum(axis=0).T, antennas)  # [pol, antenna]
    expected = phases.solve((weight * exchange.conj()).sum(axis=0).T, antennas)
    excess = gains.phase_of(gains.about_array(measured * expected.conj())).T

    antenna_weight = phases.per_antenna(weight.sum(axis=2), antennas)
    scatter = residual(sums.sum(axis=2), antennas)
    count = np.isfinite(scatter.phase).sum(axis=0)
    variance = sums.shape[2] * nanstats.divide(nanstats.mean(scatter.variance, axis=0), count)
    middle_s = time_s[0] + np.average(time_s - time_s[0], weights=antenna_weight.sum(axis=1))
    steadied = (exchanged * phases.on_baselines(measured).T.conj()).sum(axis=2)
    one, two = np.triu_indices(antennas, 1)
    both_have_power = series.has_power[:, one] & series.has_power[:, two]
    solutions = Solutions(
        time_s=np.array([middle_s]),
        gain=expected.T[None],
        path_m=_solved_path_m(series, weight.sum(axis=2))[None],
        has_power=nanstats.mean(series.has_power.astype(float), axis=0, weight=antenna_weight)[None],
        drift_rad_s=_drifts(steadied, time_s - middle_s, antennas)[None],
        calibrated=any_applied(series.applied),
        each_integration=scatter.solved_each_integration,
        trial=try_change(nanstats.divide(sums, weight, 0), np.where(both_have_power[..., None], exchange, 0)),
    )
    return solutions, excess, np.broadcast_to(variance[:, None], excess.shape)


def _solved_path_m(series: SpwSeries, weight: Array) -> Array:
    """[antenna]: the mean path by `weight` [time, baseline], taken as gaincal takes it: over phasors on baselines."""
    antennas = series.grid.antennas
    mean_m = nanstats.mean(series.path_m, axis=0, weight=phases.per_antenna(weight, antennas))
    about_mean = gains.gain_of(series.rad_per_m * (series.path_m - mean_m))
    solved = phases.solve((weight * phases.on_baselines(about_mean)).sum(axis=0)[None], antennas)[0]
    return mean_m + np.angle(gains.about_array(solved)) / series.rad_per_m


def _drifts(sums: Array, since_s: Array, antennas: int) -> Array:
    """The slopes [2, antenna] of the phases of sums [time, baseline], before the middle of the scan and after it."""
    phase = gains.unwrapped(angles.unit(phases.solve(sums, antennas)))
    slopes = np.full((2, antennas), np.nan)
    for half, times in enumerate((since_s <= 0, since_s >= 0)):
        if times.sum() > 1:
            centred_s = nanstats.demean(np.where(np.isfinite(phase[times]), since_s[times, None], np.nan), axis=0)
            slopes[half] = nanstats.divide(nanstats.mean(centred_s * phase[times], 0), nanstats.mean(centred_s**2, 0))
    return slopes
