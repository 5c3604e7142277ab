import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from atipscal import AtipscalError, atipscal
from atipscal.casa.startup import casatasks
from atipscal.simulate import RECIPES, observe, simulate
from atipscal.simulate.screen import Screen

from ..support import read

SAMPLE = Path(__file__).parents[2] / "sample_ms" / "sample.ms.tar.xz"


def test_the_screen_has_kolmogorov_s_structure():
    rng = np.random.default_rng(0)
    screen, places = Screen(rng, dish_m=1.0), rng.uniform(0, 4e4, (20000, 2))
    rms = {step: np.std(screen.at(places + np.array([step, 0])) - screen.at(places)) for step in (20, 100, 2000, 4000)}
    assert rms[100] == pytest.approx(1, abs=0.05)
    assert np.log(rms[100] / rms[20]) / np.log(5) == pytest.approx(5 / 6, abs=0.1)
    assert np.log2(rms[4000] / rms[2000]) < 0.4


def test_uvw_is_what_casa_computes(observed):
    ms, _ = observed("sample")
    casatasks().fixvis(str(ms), "fixed.ms", reuse=False)
    ours = read(ms, "UVW")
    assert np.abs(ours).max() > 100
    assert read("fixed.ms", "UVW") == pytest.approx(ours, abs=0.1)


def test_elevations_are_astropy_s():
    truth = observe(RECIPES["wvr"])
    dumps, site = truth.dumps, EarthLocation(*truth.position_m[0], unit=units.m)
    with iers.conf.set_temp("auto_download", False):
        frame = AltAz(obstime=Time(dumps.time_s[::50] / 86400, format="mjd"), location=site)
        seen = SkyCoord(*truth.radec[dumps.field[::50]].T, unit=units.rad).transform_to(frame)
    assert np.degrees(dumps.elevation[::50]) == pytest.approx(seen.alt.deg, abs=0.03)


def test_an_existing_folder_is_not_overwritten(tmp_path):
    with pytest.raises(AtipscalError, match="exists"):
        simulate(RECIPES["sample"], tmp_path)


def test_the_packed_sample_is_small_and_follows_its_recipe(master):
    assert SAMPLE.stat().st_size < 1e6
    with tarfile.open(SAMPLE) as archive:
        archive.extractall(filter="data")
    packed, made = (read(ms, "DATA") for ms in ("sample.ms", master("sample")[0]))
    auto = read("sample.ms", "ANTENNA1") == read("sample.ms", "ANTENNA2")
    assert packed[~auto] == pytest.approx(made[~auto], abs=1e-3)
    # The sky's mean glow depends on the version of ATM.
    level = np.mean(packed[auto].real / made[auto].real)
    assert level == pytest.approx(1, abs=0.01)
    assert packed[auto] == pytest.approx(level * made[auto], rel=1e-3)
    assert atipscal("sample.ms", "sample.atips")["improvement"] > 2
