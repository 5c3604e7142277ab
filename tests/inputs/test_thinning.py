"""A large set's calibrators are read in as few channels, spws and integrations as their phases need."""

import shutil
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pytest
from hypothesis import given

from atipscal import atipscal
from atipscal.casa import tables
from atipscal.casa.observation import open_observation
from atipscal.casa.startup import casatasks
from atipscal.casa.visibilities import read_rows
from atipscal.inputs import thinning
from atipscal.inputs.gather import gather_inputs
from atipscal.inputs.phases import calibrator_phases
from atipscal.parameters.options import ATIPSCAL
from atipscal.simulate import BANDPASS, PHASECAL
from atipscal.simulate.score import score

from ..generators import RNGS
from ..support import edit, read, where

BRIGHT = {"channels": 64, "ghz": (230.0, 240.0), "signs": (1, -1), "dump_s": 6.0, "visibility_noise": 0.03, "cycles": 3}


@pytest.fixture
def large(monkeypatch):
    monkeypatch.setattr(thinning, "WORTH_TRYING", 0)


def planned(ms, **options):
    with open_observation(ms) as observation:
        inputs = gather_inputs(observation, ATIPSCAL.check({"vis": ms, "caltable": "unused", **options}))
        execution = inputs.executions[0]
        return thinning.plan(observation, execution.schedule, execution.fitted, inputs.channels, "data")


def strides(ms):
    return planned(ms).strides


def test_a_bright_calibrator_is_thinned_and_the_target_loses_nothing(master, request):
    ms, truth = master("wvr", **BRIGHT)
    assert strides(ms) == {}
    atipscal(ms, "whole")
    request.getfixturevalue("large")
    assert min(strides(ms).values()) >= 4
    assert atipscal(ms, "thinned")["applied"]
    whole, thinned = (score(truth, ms, [Path(name)]).rms_um for name in ("whole", "thinned"))
    assert thinned != whole
    assert thinned < 1.02 * whole < score(truth, ms).rms_um / 3


@pytest.mark.parametrize("trouble", ["faint", "flagged"])
def test_the_worst_source_of_each_spw_decides(observed, large, trouble):
    ms, _ = observed("wvr", **BRIGHT)
    rows, rng = where(ms, FIELD_ID=PHASECAL, DATA_DESC_ID=1), np.random.default_rng(0)
    if trouble == "faint":
        edit(ms, "DATA", lambda old: old + rng.standard_normal((*old.shape, 2)) @ [2, 2j], rows)
    else:
        edit(ms, "FLAG", (np.arange(64) % 4 == 0)[:, None], rows)
    by_spw = strides(ms)
    assert by_spw[0] >= 4
    assert by_spw[1] == 1


def test_a_calm_sky_is_not_drowned_in_noise(master, large):
    assert set(strides(master("wvr", **BRIGHT, wet_um=3.0, dry_um=0.3)[0]).values()) == {1}


@pytest.fixture(scope="module")
def many_spws(master):
    ghz = tuple(np.arange(230.0, 246.0, 2))
    return master("wvr", **BRIGHT | {"ghz": ghz, "signs": (1, -1, -1), "channels": 8, "antennas": 8})


def test_a_few_spws_serve_for_all_and_each_keeps_its_sign(many_spws, request):
    ms, truth = many_spws
    whole = atipscal(ms, "whole")
    request.getfixturevalue("large")
    assert len(planned(ms).followers) >= 5
    assert list(atipscal(ms, "thinned")["signs"].values()) == list(whole["signs"].values()) == [*(1, -1, -1) * 3][:8]
    assert score(truth, ms, [Path("thinned")]).rms_um < 1.02 * score(truth, ms, [Path("whole")]).rms_um


def two_calibrators(master, seed):
    """The phase calibrator needs most of the eight spws, and the bandpass calibrator two."""
    scene = {"antennas": 10, "signs": (1, -1), "channels": 4, "bandpass_s": 180.0, "cycles": 3}
    return master("syspower", ghz=tuple(np.linspace(18.5, 26, 8)), seed=seed, **scene)


def test_a_bright_calibrator_is_read_in_fewer_spws_and_each_keeps_its_sign(master, large):
    ms, _ = two_calibrators(master, seed=0)
    plan = planned(ms)
    solved = plan.runs[~np.isin(plan.runs.description, list(plan.followers))]
    on_bright, on_faint = (set(solved.description[solved.field == field]) for field in (BANDPASS, PHASECAL))
    assert len(on_bright) == 2 and len(on_faint) > 3 and on_bright < on_faint
    assert plan.partly_read == {spw: (0, (-1) ** spw) for spw in on_faint - on_bright}
    assert list(atipscal(ms, "thinned")["signs"].values()) == [1, -1] * 4


def test_fewer_spws_on_the_bright_calibrator_cost_the_target_nothing(master, request):
    """On one sky, other noise on the calibrators moves the error by up to 4 % either way."""
    skies = [two_calibrators(master, seed) for seed in range(4)]

    def error_um(name):
        for number, (ms, _) in enumerate(skies):
            atipscal(ms, f"{name}{number}")
        errors = [score(truth, ms, [Path(f"{name}{number}")]).rms_um for number, (ms, truth) in enumerate(skies)]
        return geometric_mean(errors)

    whole = error_um("whole")
    request.getfixturevalue("large")
    assert whole != error_um("thinned") < 1.02 * whole


def test_further_spws_are_read_for_an_antenna_that_the_first_lack(many_spws, large):
    ms = Path(shutil.copytree(many_spws[0], "obs.ms"))
    first = sorted(set(range(8)) - planned(ms).followers.keys())
    last_scans = read(ms, "SCAN_NUMBER").max() - np.array([0, 2])
    edit(ms, "FLAG", True, where(ms, ANTENNA1=0, DATA_DESC_ID=first, SCAN_NUMBER=last_scans))
    with open_observation(ms) as observation:
        inputs = gather_inputs(observation, ATIPSCAL.check({"vis": ms, "caltable": "unused"}))
        phases = calibrator_phases(inputs, inputs.executions[0])
    assert np.isfinite(phases.phase).any(axis=0).all()
    assert len(first) < len(phases.spws) < 8


def test_only_the_end_of_a_long_bright_scan_is_read(master, request):
    ms, truth = master("wvr", **BRIGHT | {"bandpass_s": 1500.0, "channels": 8})
    atipscal(ms, "whole")
    request.getfixturevalue("large")
    runs = planned(ms).runs
    assert np.ptp(runs.time_s[runs.field == BANDPASS]) == pytest.approx(600, abs=12)
    atipscal(ms, "thinned")
    assert score(truth, ms, [Path("thinned")]).rms_um < 1.02 * score(truth, ms, [Path("whole")]).rms_um


def test_a_faint_calibrator_gets_all_of_its_signal(master, large):
    ms, _ = master("wvr", **BRIGHT | {"ghz": (230.0, 235.0, 240.0), "channels": 8, "visibility_noise": 0.5})
    plan = planned(ms)
    assert (plan.followers, set(plan.strides.values())) == ({}, {1})
    assert plan.runs.length.sum() == len(where(ms, FIELD_ID=[BANDPASS, PHASECAL], DATA_DESC_ID=[0, 1, 2]))


@given(RNGS)
def test_a_sign_is_given_only_where_it_is_sure(rng):
    sky = 0.3 * rng.standard_normal((5, 20))
    noise = np.diff(0.3 * rng.standard_normal((6, 20)), axis=0)
    assert thinning.relative_sign(sky + noise / 2, sky) == 1
    assert thinning.relative_sign(-1.3 * sky + noise / 2, sky) == -1
    assert thinning.relative_sign(noise, sky) == thinning.relative_sign(sky[:1, :3], sky[:1, :3]) == 0


def test_spws_are_taken_from_all_over_the_band():
    assert thinning.spread_out(np.array([3.0, 1.0, 5.0, 2.0, 4.0])) == [1, 2, 0, 3, 4]


def test_any_channels_read_as_they_are_stored(observed, monkeypatch):
    ms, _ = observed("wvr", **BRIGHT)
    monkeypatch.setattr(tables, "CACHED_BYTES", 20_000)  # so that even the flags come in several pieces
    casatasks().clearcal(str(ms), addmodel=True)
    casatasks().initweights(str(ms), wtmode="ones", dowtsp=True)
    rows, rng = (
        where(ms, lambda get: get("ANTENNA1") != get("ANTENNA2"), DATA_DESC_ID=0)[:200],
        np.random.default_rng(0),
    )
    edit(ms, "FLAG", lambda old: rng.random(old.shape) < 0.1, rows)
    for name in ("MODEL_DATA", "WEIGHT_SPECTRUM"):
        edit(ms, name, lambda old: old * rng.uniform(1, 2, old.shape), rows)
    data, flag, model, weight = (read(ms, name, rows) for name in ("DATA", "FLAG", "MODEL_DATA", "WEIGHT_SPECTRUM"))

    @given(RNGS)
    def check(rng):
        mask, first = np.zeros(64, bool), rng.integers(64)
        mask[first : rng.integers(first, 64) + 1 : rng.integers(1, 9)] = True
        mask[first + 1 :] &= rng.random(63 - first) < rng.choice([0.5, 1])
        with open_observation(ms) as observation:
            [chunk] = read_rows(observation, rows, "data", np.arange(2), mask)
        assert chunk.values == pytest.approx((data / model * ~flag)[:, mask], rel=1e-5)
        assert chunk.weight == pytest.approx((weight * np.abs(model) ** 2 * ~flag)[:, mask], rel=1e-5)

    check()
