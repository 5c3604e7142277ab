"""Subtables that are empty, missing or wrong, and names that trip parsers."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from atipscal import AtipscalError, atipscal
from atipscal.casa.tables import opened
from atipscal.simulate.score import score

from ...support import edit, empty, read, where

TABLE = Path("obs.atips")
NAMES = ["2000", "0", 'B68 "core", d\'or ñ<$x>']


@pytest.mark.parametrize("remove", [empty, shutil.rmtree])
@pytest.mark.parametrize("name", ["WEATHER", "POINTING", "PROCESSOR", "SOURCE", "FLAG_CMD"])
def test_an_optional_subtable_is_empty_or_missing(spoilt, name, remove):
    result = spoilt(lambda ms: remove(ms / name))
    assert any("WEATHER" in text for text in result["assumptions"]) == (name == "WEATHER")


@pytest.mark.parametrize("name", ["ANTENNA", "FIELD", "HISTORY", "OBSERVATION"])
def test_a_missing_subtable_that_casa_requires_is_named(observed, name):
    ms, _ = observed("sample")
    shutil.rmtree(ms / name)
    with pytest.raises(AtipscalError, match=f"The {name} subtable"):
        atipscal(ms, TABLE)
    assert not TABLE.exists()


def test_no_noise_diodes(spoilt):
    assert "CALDEVICE" in spoilt(lambda ms: shutil.rmtree(ms / "CALDEVICE"), "syspower", within=1.3)["assumptions"][0]


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("PRESSURE", lambda old: old * 100),
        ("PRESSURE", 0.0),
        ("TEMPERATURE", lambda old: old - 273.15),
        ("TEMPERATURE", np.nan),
        ("REL_HUMIDITY", lambda old: old / 100),
        ("REL_HUMIDITY", -999.0),
    ],
)
def test_weather_in_wrong_units(spoilt, column, change):
    spoilt(lambda ms: edit(ms / "WEATHER", column, change))


@pytest.mark.parametrize("factor", [1e-3, 0.05, 30.0, 1e3])
def test_system_temperature_in_wrong_units(spoilt, factor):
    spoilt(lambda ms: edit(ms / "SYSCAL", "TSYS", lambda old: old * factor), "syscal", within=1.3)


def test_radiometer_frequencies_that_are_wrong(spoilt):
    result = spoilt(lambda ms: edit(ms / "SPECTRAL_WINDOW", "CHAN_FREQ", 183.31e9, np.array([1])))
    assert "nominal filters" in result["assumptions"][0]


@pytest.mark.parametrize("recipe", ["wvr", "autocorr"])
@pytest.mark.parametrize(
    ("table", "column", "change"),
    [
        ("ANTENNA", "POSITION", lambda old: old - old[0]),
        ("FIELD", "PHASE_DIR", 0.0),
        ("FIELD", "PHASE_DIR", np.nan),
    ],
)
def test_no_geometry(spoilt, recipe, table, column, change):
    assert "air mass" in spoilt(lambda ms: edit(ms / table, column, change), recipe, within=1.4)["assumptions"][0]


def test_antennas_that_are_all_in_one_place(spoilt, observed, master):
    assert "air mass" in spoilt(lambda ms: edit(ms / "ANTENNA", "POSITION", 0.0), within=1.4)["assumptions"][0]
    # Continuum power needs the wind and the neighbours to tell its offsets, so its measure is no table at all.
    (ms, truth), whole = observed("autocorr"), master("autocorr")[0]
    edit(ms / "ANTENNA", "POSITION", 0.0)
    assert "air mass" in atipscal(ms, "continuum")["assumptions"][0]
    assert score(truth, whole, ["continuum"]).rms_um < score(truth, whole).rms_um / 2.36


@pytest.mark.parametrize("remove", [empty, shutil.rmtree, lambda state: edit(state.parent, "STATE_ID", -1)])
def test_no_intents(spoilt, observed, remove):
    ms, _ = observed("wvr")
    remove(ms / "STATE")
    with pytest.raises(AtipscalError, match=r"calfield.*0 'BANDPASS', 1 'PHASECAL', 2 'TARGET'"):
        atipscal(ms, TABLE)
    spoilt(lambda ms: remove(ms / "STATE"), options={"calfield": "BANDPASS,1"})


@pytest.mark.parametrize(
    "modes",
    [
        ["CALIBRATE_BANDPASS.UNSPECIFIED", "CALIBRATE_AMPLI.UNSPECIFIED,CALIBRATE_PHASE.UNSPECIFIED", "OBSERVE_TARGET"],
        ["calibrate_flux#signal", "calibrate phase#signal", "observe_target#signal"],
        ["CALIBRATE_BANDPASS#ON_SOURCE,CALIBRATE_WVR#ON_SOURCE", "CALIBRATE_PHASE", "TARGET"],
    ],
)
def test_other_spellings_of_intents(spoilt, modes):
    spoilt(lambda ms: edit(ms / "STATE", "OBS_MODE", [*modes, ""]), within=1.0)


@pytest.mark.parametrize("column", ["ANTENNA1", "FIELD_ID", "DATA_DESC_ID", "STATE_ID", "PROCESSOR_ID"])
def test_ids_that_point_nowhere(spoilt, column):
    spoilt(lambda ms: edit(ms, column, lambda old: np.resize([99, -7], len(old)), where(ms)[5::97]))


@pytest.mark.parametrize("column", ["ANTENNA_ID", "SPECTRAL_WINDOW_ID"])
def test_ids_in_a_subtable_that_point_nowhere(spoilt, column):
    spoilt(lambda ms: edit(ms / "SYSCAL", column, 99, where(ms / "SYSCAL")[5::97]), "syscal")


def test_an_antenna_that_never_observed(observed):
    ms, truth = observed("wvr")
    with opened(ms / "ANTENNA", write=True) as antennas:
        antennas.append(1, NAME="spare", POSITION=np.zeros((1, 3)))
    result = atipscal(ms, TABLE)
    assert list(result["antennas"]) == truth.names
    assert result["improvement"] > 4


@pytest.mark.parametrize(("text", "field"), [("2000", 0), ("1", 1), (NAMES[2], 2), (2, 2)])
def test_odd_field_names(observed, text, field):
    ms, _ = observed("wvr")
    edit(ms / "FIELD", "NAME", NAMES)
    assert atipscal(ms, TABLE, field=text)["applied"]
    assert set(read(TABLE, "FIELD_ID")) == {field}


def test_odd_antenna_names(observed):
    ms, _ = observed("wvr")
    edit(ms / "ANTENNA", "NAME", ["5", "a,b", "é'\"", "", "X", "X"])
    antennas = atipscal(ms, TABLE, excludeantennas="5")["antennas"]
    assert [bool(antenna["problem"]) for antenna in antennas.values()] == [True] + [False] * 5
    assert list(antennas)[:3] == ["5", "a,b", "é'\""]


@pytest.mark.parametrize("name", ["2000", 'it\'s "a, b" ñ.ms', "a[1]*{b}?.ms"])
def test_odd_paths(observed, name):
    Path(name).mkdir()
    ms = observed("wvr")[0].rename(Path(name, name))
    assert atipscal(ms, Path(name, f"{name}.T"), field="TARGET*", spw="0:1~5")["applied"]
    assert read(Path(name, f"{name}.T"), "CPARAM").size


@pytest.mark.parametrize("parameter", ["field", "calfield", "spw", "excludeantennas", "powercolumn"])
def test_text_is_never_a_query(master, parameter):
    with pytest.raises(AtipscalError, match=parameter):
        atipscal(master("wvr")[0], TABLE, **{parameter: "0) || (1==1 giving 'made.tab'"})
    assert not list(Path().glob("*.tab"))
