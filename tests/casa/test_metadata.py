import pytest

from atipscal.casa.metadata import classify


@pytest.mark.parametrize(
    ("mode", "on_sky", "calibrator"),
    [
        ("CALIBRATE_PHASE#ON_SOURCE,CALIBRATE_WVR#ON_SOURCE", True, True),
        ("CALIBRATE_FLUX.UNSPECIFIED", True, True),
        ("phase-cal", True, True),
        ("OBSERVE_TARGET#ON_SOURCE", True, False),
        ("OBSERVE_CHECK_SOURCE#ON_SOURCE", True, False),
        ("", True, False),
        ("CALIBRATE_ATMOSPHERE#OFF_SOURCE,CALIBRATE_WVR#OFF_SOURCE", False, False),
        ("CALIBRATE_POINTING#ON_SOURCE,CALIBRATE_WVR#ON_SOURCE", False, False),
        ("CALIBRATE_BANDPASS#HOT", False, False),
        ("SYSTEM_CONFIGURATION#UNSPECIFIED", False, False),
    ],
)
def test_intents(mode, on_sky, calibrator):
    assert classify(mode)[:2] == (on_sky, calibrator)
