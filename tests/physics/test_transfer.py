import numpy as np
import pytest

from atipscal.casa import atm
from atipscal.casa.tables import tools
from atipscal.physics.transfer import WVR_COUPLING, WVR_OFFSET_HZ, WVR_SPILL_K, WVR_WIDTH_HZ, Sky, wvr_passbands

WEATHER = atm.Weather(5000.0, 270.0, 555.0, 20.0)


@pytest.mark.parametrize("ghz", [22.2, 90.0, 180.0, 345.0])
def test_our_transfer_gives_atm_s_brightness(ghz):
    hz = np.array([ghz * 1e9])
    sky, theirs = Sky(atm.read_profile(WEATHER, hz), (hz,)), tools.atmosphere()
    theirs.initAtmProfile(
        altitude={"value": 5000.0, "unit": "m"},
        temperature={"value": 270.0, "unit": "K"},
        pressure={"value": 555.0, "unit": "mbar"},
        humidity=20.0,
    )
    theirs.initSpectralWindow(1, *({"value": [value], "unit": "GHz"} for value in (ghz, 1e-3, 0.0)))
    theirs.setUserWH2O({"value": 2.0, "unit": "mm"})
    theirs.setAirMass(1.5)
    assert sky.brightness(np.array([1.5]), 2.0).item() == pytest.approx(theirs.getTrjSky()["value"][0], rel=0.02)


@pytest.mark.parametrize("pwv_mm", [0.2, 1.0, 6.0])
def test_four_filters_give_the_water_column(pwv_mm):
    bands, airmass = wvr_passbands(WVR_OFFSET_HZ, WVR_WIDTH_HZ), np.array([1.0, 2.0])
    sky = Sky(atm.read_profile(WEATHER, np.concatenate(bands)), tuple(bands))
    kelvin = WVR_COUPLING * sky.brightness(airmass, pwv_mm) + (1 - WVR_COUPLING) * WVR_SPILL_K
    assert sky.retrieve(airmass, kelvin)[0] == pytest.approx(pwv_mm, rel=0.01)
