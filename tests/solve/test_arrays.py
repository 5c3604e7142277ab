"""Properties of the small array routines."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atipscal.solve import contrasts, robust, spatial, timing
from atipscal.solve.banded import Smoother
from atipscal.solve.clean import clean
from atipscal.solve.spectra import SkySpectrum, Spectra

RNGS = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@given(RNGS, st.integers(0, 1))
def test_robust_averages_are_numpy_s(rng, axis):
    values = np.where(rng.random((9, 8)) < 0.3, np.nan, rng.standard_normal((9, 8)))
    values[0], values[:, 0] = 1, 1
    assert robust.median(values, axis) == pytest.approx(np.nanmedian(values, axis))
    assert robust.mean(values, axis) == pytest.approx(np.nanmean(values, axis))


@given(RNGS, st.floats(0.1, 10))
def test_jittered_stamps_cluster_into_their_dumps(rng, cadence_s):
    dump = rng.permutation(np.repeat(np.arange(30), 4))
    _, index = timing.cluster(5e9 + cadence_s * (dump + rng.uniform(-0.15, 0.15, len(dump))), cadence_s)
    assert (index == dump).all()


@given(RNGS, st.floats(0.5, 6))
def test_resampling_keeps_a_line_and_never_crosses_a_slew(rng, width_s):
    time_s, to_s = np.arange(100.0), np.sort(np.r_[rng.uniform(6, 43, 5), rng.uniform(56, 93, 5)])
    out = timing.resample(time_s + 1e3 * (time_s >= 50), time_s, time_s >= 50, 1.0, to_s, to_s >= 50, width_s)
    assert out == pytest.approx(to_s + 1e3 * (to_s >= 50))


@given(RNGS)
def test_contrasts_ignore_each_segment_s_level(rng):
    segment, values = np.sort(rng.integers(5, size=200)), rng.standard_normal((200, 3))
    edges = contrasts.within(segment)
    assert len(edges) > 100
    assert edges.of(values + 100 * rng.standard_normal((5, 3))[segment]) == pytest.approx(edges.of(values))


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


@pytest.mark.parametrize("step", [*range(196, 205), 230])
def test_a_step_as_large_as_a_slew_s_is_removed_wherever_it_falls(step):
    segment = np.arange(400) // 50
    sky = 100 + 10 * (segment % 2)[:, None] + np.cumsum(0.01 * np.random.default_rng(0).standard_normal((400, 5)), 0)
    spoilt = sky.copy()
    spoilt[step:, 1] *= 0.91 if step % 2 else 1.1
    cleaned = clean(spoilt, np.arange(400.0), segment)
    assert np.isnan(cleaned).sum() < 10
    assert np.nanmax(np.nanstd(np.log(cleaned / sky), axis=0)) < 5e-4


@given(RNGS, st.floats(0.02, 0.5), st.sampled_from([-1, 1]))
def test_cleaning_removes_a_spike_and_a_step(rng, size, sign):
    sky = 100 + np.cumsum(0.01 * rng.standard_normal((300, 4)), axis=0)
    spoilt, step = sky.copy(), rng.integers(30, 270)
    spoilt[step:, 1] *= 1 + sign * size
    spoilt[rng.integers(300), 2] *= 1 + sign * size
    cleaned = clean(spoilt, np.arange(300.0), np.zeros(300, int))
    assert 0 < np.isnan(cleaned).sum() < 8
    assert np.nanmax(np.nanstd(np.log(cleaned / sky), axis=0)) < 5e-4
