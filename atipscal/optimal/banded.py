"""The posterior mean of sky and drift in one series, by a banded solve: time is linear in the samples."""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from ..records import Array
from .spectra import SkySpectrum, Spectra

SKY, DRIVE, DRIFT = range(3)  # the states at each time: the sky, what drives it, and the drift


class Smoother:
    """For reading = sky + drift + noise.

    `step_s` [time - 1] is the time between samples; `sky_step_s` is longer at a slew, which moves the line of sight
    as wind would in that time; `new_segment` marks where the level may be reset.
    """

    def __init__(
        self, spectra: Spectra, sky: SkySpectrum, step_s: Array, sky_step_s: Array, new_segment: Array
    ) -> None:
        self.noise, times = spectra.noise, len(step_s) + 1
        fast, slow = np.exp(-sky_step_s / sky.fast_s), np.exp(-sky_step_s / sky.slow_s)
        carry = np.zeros((times - 1, 2, 2))
        carry[:, SKY, SKY], carry[:, DRIVE, DRIVE] = fast, slow
        carry[:, SKY, DRIVE] = (slow - fast) * sky.slow_s / (sky.slow_s - sky.fast_s)
        steady = sky.variance / spectra.noise * np.array([[1, 1], [1, 1 + sky.fast_s / sky.slow_s]])
        fresh = np.linalg.inv(steady * (1 + 1e-12) - carry @ steady @ carry.transpose(0, 2, 1))
        stiff = 1 / np.maximum((spectra.drift * step_s + spectra.reset * new_segment) / spectra.noise, 1e-9)
        own, onward = np.zeros((times, 3, 3)), np.zeros((times - 1, 3, 3))
        onward[:, :2, :2], onward[:, DRIFT, DRIFT] = -fresh @ carry, -stiff
        own[0, :2, :2] = np.linalg.inv(steady)
        own[1:, :2, :2] += fresh
        own[:-1, :2, :2] -= carry.transpose(0, 2, 1) @ onward[:, :2, :2]
        own[1:, DRIFT, DRIFT] += stiff
        own[:-1, DRIFT, DRIFT] += stiff
        own[:, ::DRIFT, ::DRIFT] += 1
        lower = np.zeros((5, 3 * times))
        for row, column in np.ndindex(3, 3):
            if row >= column:
                lower[row - column, column::3] = own[:, row, column]
            if row - column < 2:
                lower[3 + row - column, column:-3:3] = onward[:, row, column]
        lower[0] *= 1 + 1e-14  # or rounding can outweigh the little that is known of the overall level
        self._factor = cholesky_banded(lower, lower=True, check_finite=False)

    def split(self, readings: Array) -> tuple[Array, Array]:
        """Sky and drift, each [time, series]."""
        right = np.zeros((3 * len(readings), readings.shape[1]), order="F")
        right[SKY::3] = right[DRIFT::3] = readings
        states = cho_solve_banded((self._factor, True), right, overwrite_b=True, check_finite=False)
        return states[SKY::3], states[DRIFT::3]

    def whiten(self, readings: Array) -> Array:
        """The inverse of the readings' covariance, applied to `readings` [time, series]."""
        sky, drift = self.split(readings)
        return (readings - sky - drift) / self.noise
