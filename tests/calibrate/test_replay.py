import json

import numpy as np
import pytest

from atipscal import AtipscalError, atipscal
from atipscal.calibrate.replay import describe, replay
from atipscal.casa.startup import casatasks
from atipscal.paper.realtime import _held

from ..power import logs
from ..support import fingerprint

SMALL = {"antennas": 4, "channels": 1, "products": ("XX",), "cycles": 2}


@pytest.mark.parametrize(("method", "sign"), [("paper", 1), ("optimal", -1)])
def test_real_time_helps_but_less_than_the_table(master, method, sign):
    ms, truth = master("syscal", **SMALL, signs=(sign,))
    atipscal(ms, "run.atips", method=method)
    before = fingerprint(ms), fingerprint("run.atips")
    result = replay(ms, "run.atips")
    assert (fingerprint(ms), fingerprint("run.atips")) == before
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    assert result["improvement"] > 2 and 1 < result["cost"] < 2
    assert f"{result['cost']:.2f}" in describe(result)[-1]

    (one, two), phase = np.triu_indices(4, 1), np.degrees(truth.rad_per_m[0] * truth.path_m)
    scans = [phase[truth.dumps.scan == scan] for scan in np.unique(truth.dumps.scan[truth.dumps.field < 2])]
    left = np.concatenate([scan - scan.mean(axis=0) for scan in scans])
    assert result["rms_without_deg"] == pytest.approx((left[:, one] - left[:, two]).std(), rel=0.15)


def test_a_step_counts_only_from_its_arrival():
    steps, arrival_s = np.array([[4.0], [2.0], [100.0]]), np.array([10.5, 12.0, 14.0])
    found = _held(steps, arrival_s, np.array([9.0, 11.0, 13.0, 15.0]), np.full(4, 2.0))
    np.testing.assert_allclose(found[:, 0], [0, 3, 6, 106])


def test_power_that_comes_late_cannot_be_used_early(master):
    """The table undoes a late stamp in full. Real time cannot, and gains nothing from a clock that runs behind."""
    results = {}
    for lag_s in (-6.0, 0.0, 6.0):
        ms, _ = master("syscal", **SMALL, signs=(1,), lag_s=lag_s)
        atipscal(ms, "run.atips", method="paper", lag=lag_s, timeconstant=0, overwrite=True)
        results[lag_s] = replay(ms, "run.atips")
    assert results[6.0]["rms_table_deg"] == pytest.approx(results[0.0]["rms_table_deg"], rel=0.01)
    assert results[6.0]["cost"] > 1.3 * results[0.0]["cost"]
    assert results[-6.0]["cost"] == pytest.approx(results[0.0]["cost"], rel=0.01)


def test_a_log_with_a_tenth_of_its_samples_missing(master, tmp_path):
    ms, truth = master("syscal", **SMALL, signs=(1,))
    power = truth.kelvin[0, 0].copy()
    power[np.random.default_rng(0).random(power.shape) < 0.1] = np.nan
    atipscal(ms, "run.atips", method="paper", powerfile=logs.write(tmp_path / "log.csv", truth, power))
    assert replay(ms, "run.atips")["improvement"] > 2


def test_constants_from_another_night(master):
    atipscal(master("syscal", **SMALL, signs=(1,))[0], "earlier.atips", method="paper")
    later, _ = master("syscal", **SMALL, start_s=60403.2 * 86400, wind_m_s=6.0)
    result = replay(later, "earlier.atips")
    assert result["improvement"] > 2 and result["cost"] is result["rms_table_deg"] is None
    assert "another observation" in describe(result)[-1]
    with pytest.raises(AtipscalError, match=r"constants are for 90\.0 GHz, and the data at 110\.0"):
        replay(master("syscal", **SMALL, ghz=(110.0,))[0], "earlier.atips")
    with pytest.raises(AtipscalError, match="no calibrator scan with syscal power"):
        replay(master("syscal", **SMALL, carrier="none")[0], "earlier.atips")


def test_tables_that_hold_no_constants(observed, tmp_path):
    ms, truth = observed("syscal", **SMALL, signs=(1,))
    noise = np.random.default_rng(0).normal(90, 0.05, truth.kelvin.shape[2:])
    atipscal(ms, "declined.atips", powerfile=logs.write(tmp_path / "noise.csv", truth, noise))
    casatasks().gaincal(str(ms), "other.G", field="0", calmode="p", minblperant=2)
    causes = {"declined.atips": "no constants.*Declined", "other.G": "not written by atipscal", "none": "not exist"}
    for name, cause in causes.items():
        with pytest.raises(AtipscalError, match=cause):
            replay(ms, name)
