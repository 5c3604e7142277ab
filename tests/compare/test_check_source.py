"""The source that is measured and not fitted, in both tasks."""

from pathlib import Path

import numpy as np
import pytest

from atipscal import AtipscalError, atipscal, atipscompare
from atipscal.casa import solutions
from atipscal.casa.startup import casatasks
from atipscal.simulate.scene import BANDPASS, CHECK, PHASECAL

from ..support import edit, read, where


def test_any_field_can_be_the_check_source(made):
    vis, table, _ = made
    result = atipscompare(vis, table, checkfield="TARGET,BANDPASS")
    assert (result["fields"], result["check"]["fields"]) == (["PHASECAL"], ["BANDPASS", "TARGET"])
    assert result["check"]["improvement"] > 2


def drown(vis, fields):
    rows, rng = where(vis, lambda get: get("ANTENNA1") != get("ANTENNA2"), FIELD_ID=fields), np.random.default_rng(1)
    edit(vis, "DATA", lambda old: rng.normal(size=old.shape) + 1j * rng.normal(size=old.shape), rows)


def test_sources_lost_in_noise_give_no_figures(made, copy, table):
    drown(copy, CHECK)
    result = atipscompare(copy, table)
    assert result["check"] is None and "check source is flagged or too faint" in result["reason"]
    assert result["helps"] and result["improvement"] == pytest.approx(made[2]["improvement"])
    result = atipscal(copy, "again", checkfield="CHECK")
    assert result["check"] is None and result["warnings"] == ["checkfield='CHECK' is flagged or too faint to measure."]
    drown(copy, (BANDPASS, PHASECAL))
    result = atipscompare(copy, table)
    assert (result["helps"], result["improvement"]) == (False, None) and "cannot be judged" in result["reason"]


def test_a_resolved_source_draws_a_warning_until_it_has_a_model(made, copy, table):
    rows = where(copy, lambda get: get("ANTENNA1") != get("ANTENNA2"), FIELD_ID=CHECK)
    double = 1 + 0.6 * np.exp(2j * np.pi * read(copy, "UVW", rows)[:, 0] / 200)[:, None, None]
    edit(copy, "DATA", lambda old: old * double, rows)
    result = atipscompare(copy, table)
    assert [warning.partition(" and")[0] for warning in result["warnings"]] == ["CHECK is resolved"]
    assert "resolved source: CHECK" in result["reason"]
    assert result["warnings"][0] in atipscal(copy, "again", checkfield="CHECK")["warnings"]
    casatasks().clearcal(str(copy), addmodel=True)
    edit(copy, "MODEL_DATA", double, rows)
    result = atipscompare(copy, table)
    assert not result["warnings"]
    assert result["check"]["rms_with_deg"] == pytest.approx(made[2]["check"]["rms_with_deg"], rel=0.01)


def test_the_main_task_measures_a_checkfield_at_its_own_frequency(made):
    vis, table, _ = made
    result = atipscal(vis, "checked", checkfield="TARGET")
    check, first_spw = result["check"], atipscompare(vis, table, checkfield="TARGET", spw="0")["check"]
    assert (check["fields"], check["fitted"], result["warnings"]) == (["TARGET"], False, [])
    for key in ("rms_without_deg", "rms_with_deg", "peak_without"):
        assert check[key] == pytest.approx(first_spw[key], rel=0.01)  # spw 1 is 4 % higher in frequency
    assert check["predicted_with_deg"] == pytest.approx(result["fields"]["TARGET"]["predicted_with_deg"])
    assert np.array_equal(read("checked", "CPARAM"), read(table, "CPARAM"))
    assert solutions.read_result(Path("checked"), "caltable") == result
    with pytest.raises(AtipscalError, match="checkfield='nothing' matches no field"):
        atipscal(vis, "refused", checkfield="nothing")
    assert not Path("refused").exists()
