"""Everything that a method is given for one execution."""

from dataclasses import dataclass

import numpy as np

from ..records import Antennas, Array, Phases, Power, Profile, Schedule, Spws

# Decision thresholds
FEWEST_SAMPLES = 8  # for any fit
SAME_FREQUENCY = 1e-3  # the fraction within which two spws overlap, and so share a sideband


@dataclass(frozen=True)
class Settings:
    """What the user fixed. None leaves it to the data."""

    scale: str | float = "fit"
    lag_s: float | None = None
    smooth_s: float | None = None
    signs: Array | None = None  # [spw]; zero where it is not fixed
    reach_m: float = np.inf
    cutoff_hz: float = 0.075
    halfwidth_s: float = 45.0
    time_constant_s: float | None = None
    absorption_m2_kg: float | None = None
    calibrated: bool = False  # a detector file has taken out the receiver and the ground


@dataclass(frozen=True)
class Problem:
    power: Power
    antennas: Antennas
    schedule: Schedule
    profile: Profile
    spws: Spws  # science spws first; the first is the reference for degrees per kelvin
    phases: Phases | None
    settings: Settings

    @property
    def solved(self) -> Array:
        """Where the calibrator's spws are among `spws`."""
        ids = np.zeros(0) if self.phases is None else self.phases.spws
        return np.array([list(self.spws.ids).index(spw) for spw in ids], int)

    @property
    def degrees_per_m(self) -> float:
        return float(np.degrees(abs(self.spws.rad_per_m[0])))

    def fixed_signs(self) -> Array:
        """[spw], zero where the data decide. A scale given as a number carries its own sign."""
        signs = np.zeros(len(self.spws.ids)) if self.settings.signs is None else self.settings.signs
        if isinstance(self.settings.scale, str):
            return signs
        return np.where(signs == 0, 1.0, signs) * np.sign(self.settings.scale)

    def spw_factors(self, measured: Array, significant: Array) -> tuple[Array, list[str]]:
        """Sign and scale [spw] from those `measured` in the calibrator's spws, and notes on any guess.

        An spw with no `significant` sign takes the others' if they all agree, else that of one that it overlaps.
        """
        factor = np.zeros(len(self.spws.ids))
        factor[self.solved[significant]] = measured[significant]
        if self.phases is not None:
            ids = self.spws.ids.tolist()
            for follower, (leader, sign) in self.phases.followers.items():  # too little of them was read
                factor[ids.index(follower)] = sign * np.sign(factor[ids.index(leader)])
        fixed, notes = self.fixed_signs(), []
        unknown = np.flatnonzero((factor == 0) & (fixed == 0))
        if factor.any():
            factor[unknown] = [_borrowed_sign(spw, factor, self.spws.frequency_hz) for spw in unknown.tolist()]
            for spw in unknown[factor[unknown] == 0]:
                notes.append(f"spw {self.spws.ids[spw]} is left alone: signs differ, and its own is unknown.")
        elif len(unknown):
            factor[unknown] = 1
            notes.append("No calibrator shows the sign, so ALMA's is assumed. Set `sign` if that is wrong.")
        size = np.where(factor == 0, 1, np.abs(factor))
        return np.where(fixed == 0, factor, fixed * size), notes


def _borrowed_sign(spw: int, factor: Array, frequency_hz: Array) -> float:
    """That of all the spws with a `factor` [spw], or else of those at its frequency; zero if they do not agree."""
    overlapping = np.abs(frequency_hz / frequency_hz[spw] - 1) < SAME_FREQUENCY
    for lenders in (factor != 0, (factor != 0) & overlapping):
        if len(signs := np.unique(np.sign(factor[lenders]))) == 1:
            return float(signs[0])
    return 0.0
