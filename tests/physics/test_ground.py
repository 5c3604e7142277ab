import numpy as np
import pytest

from atipscal.physics import ground

SIZE_K, HILL = np.array([3.0, 5.0, 8.0]), np.array([0.0, 2.0, 4.0])
SHAPES = {"broad": lambda el: 1 - np.sin(el), "near the horizon": lambda el: np.exp(-el / 0.4) - np.exp(-np.pi / 0.8)}


def grid(azimuths, elevations):
    return [np.radians(axis).ravel() for axis in np.meshgrid(azimuths, elevations)]


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("opacity", [0.05, 0.4])
def test_a_survey_predicts_the_antennas_differences_in_other_directions(shape, opacity):
    def pickup(azimuth, elevation):
        return SIZE_K[:, None] * shape(elevation) * (1 + 0.2 * np.cos(azimuth - HILL[:, None]))

    azimuth, elevation = grid(range(0, 360, 30), [15, 20, 30, 40, 50, 65, 80, 90])
    kelvin = pickup(azimuth, elevation) - 260 * np.expm1(-opacity / np.sin(elevation)) + [[1.0], [-2.0], [0.5]]
    kelvin += 0.02 * np.random.default_rng(0).standard_normal(kelvin.shape)
    fitted = ground.fit(np.repeat(range(3), len(azimuth)), np.tile(azimuth, 3), np.tile(elevation, 3), kelvin.ravel())

    elsewhere = grid(range(10, 360, 50), [18, 35, 58, 85])
    true, found = (np.diff(v, axis=0) for v in (pickup(*elsewhere), fitted @ ground.terms(*elsewhere).T))
    assert np.sqrt(np.mean((found - true) ** 2)) < 0.1 * np.sqrt(np.mean(true**2))


def test_the_pickup_is_zero_at_the_zenith():
    np.testing.assert_allclose(ground.terms(*grid([0, 100], [90])), 0, atol=1e-12)


def test_coverage():
    assert ground.covered(*grid(range(0, 360, 72), [20, 35, 55, 80]))
    assert not ground.covered(*grid(range(0, 360, 90), [20, 35, 55, 80]))
    assert not ground.covered(*grid(range(0, 360, 30), [20, 50, 80]))
    assert not ground.covered(*grid(range(0, 30, 3), [20, 35, 55, 80]))
