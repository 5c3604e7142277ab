"""The smoother and the neighbours, against what they approximate."""

import numpy as np
import pytest
from hypothesis import given

from atipscal.optimal import spatial
from atipscal.optimal.banded import Smoother
from atipscal.optimal.spectra import SkySpectrum, Spectra

from ..support import RNGS


@given(RNGS)
def test_the_banded_smoother_is_the_dense_posterior_mean(rng):
    time_s, sky = np.cumsum(rng.uniform(0.5, 8, 40)), SkySpectrum(*rng.uniform([0.5, 1, 10], [20, 5, 300]))
    spectra, readings = Spectra(rng.uniform(0.1, 2), rng.uniform(1e-3, 0.1), (sky,)), rng.standard_normal((40, 2))
    of_sky, since_s = sky.variance * sky.correlation(np.abs(time_s[:, None] - time_s)), time_s - time_s[0]
    of_rest = spectra.drift * np.minimum(since_s[:, None], since_s) + 1e7 + spectra.noise * np.eye(40)
    smoother = Smoother(spectra, sky, np.diff(time_s), np.diff(time_s), np.zeros(39, bool))
    assert smoother.split(readings)[0] == pytest.approx(of_sky @ np.linalg.solve(of_sky + of_rest, readings), abs=1e-4)


def test_the_nearest_neighbour_counts_most():
    place_m = np.array([0.0, 20, -90, 400, -700])
    variogram = np.abs(place_m[:, None] - place_m) ** (2 / 3)
    weights = spatial.neighbour_weights(variogram, np.arange(1, 5), 0)
    assert weights.sum() == pytest.approx(1)
    assert weights[0] > weights[1] > max(np.abs(weights[2:]))
