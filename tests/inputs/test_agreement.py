"""The statistics by which a channel average agrees with its full spw."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from atipscal.inputs import agreement

from ..generators import RNGS


def noisy_sample(rng, turns=0.0, flux=1.0, noise=2.0):
    """Bins have unequal weights w, and the variance noise^2 / w."""
    weight = rng.uniform(0.5, 2, (200, 64))
    signal = flux * np.exp(2j * np.pi * (rng.random((200, 1)) + turns * np.linspace(-0.5, 0.5, 64)))
    bins = signal + noise * (rng.standard_normal((200, 64, 2)) @ [1, 1j]) / np.sqrt(2 * weight)
    return agreement.Sample(np.arange(200) % 10, bins, weight, 7 * np.average(bins, axis=1, weights=weight))


@given(RNGS)
def test_the_statistics_of_agreement(rng):
    sample = noisy_sample(rng)
    assert agreement.noise_variance(sample) == pytest.approx(4, rel=0.06)
    assert agreement.is_the_mean(sample, 4.0) and agreement.is_coherent([sample], [4.0])
    assert not agreement.is_the_mean(replace(sample, average=sample.average.conj()), 4.0)
    assert not agreement.is_coherent([noisy_sample(rng, turns=0.35)], [4.0])  # sinc^2 is 0.65
    assert not agreement.is_coherent([noisy_sample(rng, flux=0.1)], [4.0])  # too faint to tell
