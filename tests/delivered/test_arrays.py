"""The mathematics of a table on top, each piece against a slow and obvious version or a known truth."""

import numpy as np
import pytest
from hypothesis import given, strategies

from atipscal.delivered import change, gains, likeness, table
from atipscal.delivered.likeness import Likeness
from atipscal.delivered.residual import residual
from atipscal.delivered.scans import Solutions, without_new_noise
from atipscal.delivered.trial import CoherenceTrial, try_change
from atipscal.delivered.turns import turns_lost
from atipscal.maths import angles
from atipscal.maths.stretches import Stretches
from atipscal.prepare import phases

from ..generators import RNGS


def noise(rng, *shape):
    """Of variance one in each part."""
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


@given(RNGS)
def test_unwrapping_recovers_the_differences_whatever_the_common_phase(rng):
    phase = np.cumsum(rng.uniform(-1, 1, (30, 6)), axis=0)
    gain = np.exp(1j * (phase + rng.uniform(-np.pi, np.pi, (30, 1))))
    gain[10] = 0
    unwrapped = gains.unwrapped(gain)
    error = (unwrapped - unwrapped[:, :1]) - (phase - phase[:, :1])
    assert np.isnan(error[10]).all()
    assert error[:10] - error[0] == pytest.approx(0, abs=1e-4)


@given(RNGS)
def test_one_antenna_that_differs_does_not_move_the_cross_hand_phase(rng):
    first = np.exp(1j * rng.uniform(-np.pi, np.pi, 8))
    second = first * np.exp(1j * rng.uniform(-np.pi, np.pi))
    second[3] *= np.exp(1j * rng.uniform(1, 5))
    assert np.delete(gains.aligned(second, first) - first, 3) == pytest.approx(0, abs=0.005)


@given(RNGS)
def test_means_on_baselines(rng):
    gain = angles.unit(noise(rng, 9, 4)) * (rng.random((9, 4)) > 0.2)
    mean, count = gains.mean_on_baselines(gain)
    products = phases.on_baselines(gain)
    assert count == pytest.approx((products != 0).sum(axis=0))
    assert mean * count == pytest.approx(products.sum(axis=0), abs=1e-5)


@given(RNGS)
def test_only_what_bends_inside_a_scan_is_rough(rng):
    time_s, scan = np.cumsum(rng.uniform(1, 3, 40)), np.repeat([0, 1], 20)
    straight = time_s[:, None] * rng.uniform(-0.05, 0.05, (2, 7))[scan]
    assert gains.roughness(np.exp(1j * straight), time_s, scan) < 1e-5
    assert gains.roughness(np.exp(1j * (straight + 0.01 * rng.standard_normal((40, 7)))), time_s, scan) > 0.004


def test_the_residual_s_variance_is_that_of_its_noise():
    rng, antennas = np.random.default_rng(0), 7
    visibility = 2 + 0.1 * noise(rng, 2000, 21)
    scatter = residual(visibility, antennas)
    assert np.mean(scatter.phase**2) == pytest.approx(scatter.variance.mean(), rel=0.05)
    assert not scatter.solved_each_integration
    solved = visibility * phases.on_baselines(phases.solve(visibility, antennas)).conj()
    assert residual(solved, antennas).solved_each_integration


def test_a_trial_tells_harm_from_gain_and_from_noise():
    rng = np.random.default_rng(0)
    turn = np.exp(0.3j * rng.standard_normal((50, 200)))
    thermal = 0.5 * noise(rng, 50, 200)
    helped, harmed = try_change(turn + thermal, turn), try_change(1 + thermal, turn)
    assert helped.gained == pytest.approx(helped.at_stake, rel=0.2)
    assert harmed.gained == pytest.approx(-harmed.at_stake, rel=0.2)
    assert (helped.harms, harmed.harms) == (False, True)
    blank = [try_change(noise(rng, 50, 200), turn) for _ in range(200)]
    assert np.std([trial.gained / trial.variance**0.5 for trial in blank]) == pytest.approx(0.85, abs=0.25)
    assert not any(trial.harms for trial in blank)


def test_noise_that_combined_solutions_did_not_have_is_kept_out():
    rng = np.random.default_rng(0)
    variance, real = np.full((20, 10, 2), 0.01), 0.03 * rng.standard_normal((20, 10, 1))
    own_solutions = np.repeat(real, 2, axis=2)
    assert np.array_equal(without_new_noise(own_solutions, variance), own_solutions)
    kept = without_new_noise(real + 0.1 * rng.standard_normal(variance.shape), variance)
    assert np.std(kept - real) < 0.04


def test_the_calibrator_s_drift_counts_the_turns_that_were_lost():
    rng, time_s = np.random.default_rng(0), 150.0 * np.arange(6)
    means = np.cumsum(rng.uniform(-3, 3, (6, 7)), axis=0)
    solved = means - means[:, 4:5] + 0.1 * rng.standard_normal(means.shape)  # with antenna 4 as the reference
    turns = np.rint((np.unwrap(solved, axis=0) - solved) / (2 * np.pi))
    assert np.count_nonzero(np.diff(turns, axis=0)) > 3
    slope = -np.diff(means + 2 * np.pi * turns, axis=0, prepend=np.nan, append=np.nan) / 150
    drift = np.stack([slope[:-1], slope[1:]], axis=1) + 0.003 * rng.standard_normal((6, 2, 7))
    solutions = Solutions(time_s, np.zeros(0), means, np.ones(means.shape), drift, True, False, CoherenceTrial())
    assert np.array_equal(turns_lost(means, solutions), turns)


def test_a_lasting_offset_is_found_past_a_scan_that_turns():
    rng, time_s = np.random.default_rng(0), np.arange(300.0)
    offset = np.array([0, 0, 0.6, 0, 0, 0])
    phase = offset + 0.03 * rng.standard_normal((300, 6)) + rng.uniform(-3, 3, (300, 1))
    phase[100:200, 4] += np.linspace(0.6, 5.7, 100)
    scans = Stretches.of(time_s // 100)
    lasting = change.lasting_offset(np.exp(1j * phase), time_s, scans, near_zero=True)
    assert np.angle(lasting) == pytest.approx(np.tile(offset, (300, 1)), abs=0.03)
    kept = np.angle(change.outliers_only(lasting, np.exp(1j * phase), scans))[0]
    assert kept[2] == pytest.approx(0.6, abs=0.03)
    assert not np.delete(kept, 2).any()


@given(RNGS)
def test_sums_in_windows(rng):
    time_s, values = np.sort(rng.uniform(0, 50, 40)), noise(rng, 40, 3)
    middle_s, width_s = rng.uniform(-5, 55, 9), rng.uniform(1, 12, 9)
    slowly = [values[np.abs(time_s - middle) < width / 2].sum(axis=0) for middle, width in zip(middle_s, width_s)]
    assert table.window_sums(values, time_s, middle_s, width_s) == pytest.approx(np.array(slowly), abs=1e-4)


@given(strategies.lists(strategies.integers(-(10**8), 10**8), min_size=1, unique=True))
def test_far_times_are_drawn_in_and_keep_their_order(times):
    time_s = np.sort(np.array(times, float))
    drawn_s, near = table.drawn_in(time_s, 0.0, 1000.0), np.abs(time_s - 500) < table.BESIDE_S
    assert (np.diff(drawn_s) > 0).all()
    assert np.array_equal(drawn_s[near], time_s[near])
    assert np.abs(drawn_s - 500).max() <= 500 + table.BESIDE_S + len(times)


@given(RNGS, strategies.integers(1, 5), strategies.integers(-40, 40))
def test_channels_are_found_again_after_a_shift_and_an_average(rng, width, shift):
    original = 3 + noise(rng, 6, 300, 2)
    held = original[:, 100 + shift :][:, : 30 * width].reshape(6, 30, width, 2).sum(axis=2)
    place = 100 + width * np.arange(30) + (width - 1) / 2
    assert likeness.rebinned(original, place + shift, np.full(30, width / 2)) == pytest.approx(held)
    assert abs(likeness.doppler_shift(held, original, place, reach=50) - shift) <= width // 3


@pytest.mark.parametrize("channels", [1, 2, 64])
def test_spectra_are_alike_until_a_phase_is_applied(channels):
    rng = np.random.default_rng(channels)
    expected = noise(rng, 2, 30, channels, 2)
    held = 1.1 * expected + 0.01 * noise(rng, *expected.shape)
    if channels > 2:
        held -= held[:, :, :20].mean(axis=2, keepdims=True)
    assert likeness.compare(held, expected) == Likeness.SAME
    assert likeness.compare(held * np.exp(0.1j * rng.standard_normal((30, 1, 1))), expected) == Likeness.TURNED
    assert likeness.compare(noise(rng, *expected.shape), expected) == Likeness.UNRELATED
