import random
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atipscal import AtipscalError, atipscal
from atipscal.power.logfile import parse
from atipscal.simulate.score import score

from ..support import gains
from . import logs

SCENE = {"carrier": "none", "antennas": 4, "channels": 1, "products": ("XX",), "cycles": 2}


@pytest.fixture(scope="module")
def night(master):
    return master("syscal", **SCENE)


@pytest.fixture(scope="module")
def clean(night, tmp_path_factory):
    """The gains that the cleanest log gives."""
    (ms, truth), folder = night, tmp_path_factory.mktemp("clean")
    atipscal(ms, folder / "clean.atips", powerfile=logs.write(folder / "clean.csv", truth), method="paper")
    return gains(folder / "clean.atips")


def run(ms, content, **options):
    Path("log.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return atipscal(ms, "log.atips", powerfile="log.txt", **options)


def test_a_log_alone_halves_the_targets_phase_error(night):
    ms, truth = night
    result = run(ms, logs.text(logs.rows(truth)))
    assert result["applied"] and result["powersource"] == "file"
    assert score(truth, ms, [Path("log.atips")]).rms_deg < score(truth, ms).rms_deg / 2


@pytest.mark.parametrize("method", ["optimal", "paper"])
def test_a_log_gives_the_table_that_the_same_readings_give_from_syscal(master, method):
    ms, truth = master("syscal", **SCENE | {"carrier": "syscal"})
    assert atipscal(ms, "syscal.atips", method=method)["applied"]
    run(ms, logs.text(logs.rows(truth), header=("time", "antenna", "power (K)")), method=method)
    np.testing.assert_allclose(gains("log.atips"), gains("syscal.atips"), atol=1e-4)


def shuffled(cells):
    return random.Random(1).sample(cells, len(cells))


def casa_time(time_s):
    return f"{logs.when(time_s):%Y/%m/%d/%H:%M:%S.%f}"


def mjd(time_s):
    return f"{time_s / 86400:.11f}"


def german_spreadsheet(truth):
    body = logs.text(logs.rows(truth, stamp=mjd), ";", ("Time", "Antenna", "Power")).replace(".", ",")
    return f"Leistung der Empfänger;;\n;;\n{body};;\n".replace("\n", "\r\n").encode("cp1252")


def unicode_text(truth):
    return logs.text([(t.replace("T", " "), a.lower(), p) for t, a, p in logs.rows(truth)], "\t").encode("utf-16")


def logger(truth):
    cells = [(a, p, t, "ok") for t, a, p in logs.rows(truth, stamp=casa_time)]
    return "# total power\n" + logs.text(cells, "   ", ("# ANTENNA", "POWER", "TIME", "STATE")).replace("\n", "\n\n")


def by_antenna_in_seconds(truth):
    cells = sorted(logs.rows(truth, stamp="{:.3f}".format), key=lambda row: row[1], reverse=True)
    return logs.text([[f'"{cell}"' for cell in row] for row in cells]).encode("utf-8-sig")


def shuffled_and_joined_twice(truth):
    return logs.text(shuffled(logs.rows(truth))) + logs.text(logs.rows(truth)[:200])


@pytest.mark.parametrize(
    "save", [german_spreadsheet, unicode_text, logger, by_antenna_in_seconds, shuffled_and_joined_twice]
)
def test_each_saved_form_gives_the_clean_table(night, clean, save):
    ms, truth = night
    run(ms, save(truth), method="paper")
    assert np.angle(clean).std() > 0.1
    np.testing.assert_allclose(gains("log.atips"), clean, atol=1e-4)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("{time},A77,90.1", "line 12: antenna 'A77' is not in the Measurement Set. Its antennas are A00, A01"),
        ("{time},A00,high", "line 12: power 'high' is not a number"),
        ("{time},A00,90,1", "line 12: 4 fields, but the header has 3"),
        ("03/04/2024 04:48:00,A00,90.1", "line 12: time '03/04/2024 04:48:00' could have its day or its month first"),
        ("{time},A00,12.5", "line 12: antenna A00 has another power at the same time on line 2"),
    ],
)
def test_a_bad_row_is_refused_with_its_line_and_cause(night, row, cause):
    ms, truth = night
    cells = logs.rows(truth)
    cells.insert(10, [row.format(time=cells[0][0])])
    with pytest.raises(AtipscalError, match=cause):
        run(ms, logs.text(cells))
    assert not Path("log.atips").exists()


@pytest.mark.parametrize(
    ("stamp", "cause"),
    [
        (lambda t: logs.iso(t - 8 * 3600), r"miss the observation: they run from 2024-03-30T20:48:0. \(line 2\)"),
        (lambda t: mjd(t - 15018 * 86400), "miss the observation.*a spreadsheet's day numbers"),
    ],
)
def test_times_that_miss_the_observation(night, stamp, cause):
    ms, truth = night
    with pytest.raises(AtipscalError, match=cause):
        run(ms, logs.text(logs.rows(truth, stamp=stamp)))


@pytest.mark.parametrize(("unit", "cause"), [("V", "not kelvins"), ("dBm", "power is in dBm. Convert it")])
def test_other_units_are_not_taken_for_kelvins(night, unit, cause):
    ms, truth = night
    with pytest.raises(AtipscalError, match=cause):
        run(ms, logs.text(logs.rows(truth), header=("time", "antenna", f"power ({unit})")), scale="model")


def test_names_that_differ_only_in_case_must_be_spelt_exactly():
    path = Path("log.txt")
    path.write_text("time,antenna,power\n60400.1,ab,1\n60400.1,AB,2\n60400.1,7,3\n")
    logged = parse(path, ("AB", "07", "ab"))
    assert (logged.antenna.tolist(), logged.power.tolist()) == ([0, 1, 2], [2, 3, 1])
    with pytest.raises(AtipscalError, match="line 2: antenna 'ab' could be either of two"):
        parse(path, ("AB", "07", "Ab"))


def test_a_missing_reading_does_not_hide_two_that_disagree():
    path = Path("log.txt")
    path.write_text("time,antenna,power\n60400.1,A,1\n60400.1,A,\n60400.1,A,2\n")
    with pytest.raises(AtipscalError, match=r"line 4: .* on line 2"):
        parse(path, ("A",))


ERRORS = ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#N/A", "#SPILL!", "#WERT!", "#NV", "#N/D"]
ERRORS += ["#\u00a1DIV/0!", "#\u0414\u0415\u041b/0!", "#\u041d/\u0414", "Err:502", "########"]


def test_a_spreadsheets_errors_are_missing_samples_and_are_counted(night, capfd):
    ms, truth = night
    cells = [list(row) for row in logs.rows(truth)]
    spoilt = range(0, len(cells), 97)
    run(ms, logs.text([row for number, row in enumerate(cells) if number not in spoilt]))
    expected = gains("log.atips")
    for turn, number in enumerate(spoilt):
        cells[number][turn % 3] = ERRORS[turn % len(ERRORS)]
    capfd.readouterr()
    result = run(ms, logs.text(cells), overwrite=True)
    warning = f"{len(spoilt)} of {len(cells)} samples are missing"
    assert result["applied"] and sum(warning in line for line in result["warnings"]) == 1
    assert re.search(f"WARN.*{warning}.*'#DIV/0!' on line 2", capfd.readouterr().err)
    np.testing.assert_allclose(gains("log.atips"), expected, atol=1e-6)


@given(st.sampled_from(ERRORS[:-1]), st.permutations(range(3)), st.integers(0, 2), st.sampled_from(",;\t| "))
def test_an_error_in_any_column_costs_its_row_alone(error, order, column, delimiter):
    rows = [logs.HEADER, ["60400.1", "A", "1.5"], ["60400.2", "A", "2.5"]]
    rows[1][column] = error
    lines = [delimiter.join(row[i] for i in order) for row in rows]
    Path("log.txt").write_text("\n".join([*lines, "#NOTE! a remark, in some words", "### it rained", "#####"]), "utf-8")
    logged = parse(Path("log.txt"), ("A",))
    assert (logged.line.tolist(), logged.power.tolist()) == ([3], [2.5])
    assert "1 of 2 samples" in logged.warnings[0]


def test_a_log_of_errors_alone_is_refused():
    Path("log.txt").write_text("time,antenna,power\n60400.1,A,#REF!\n60400.2,A,#REF!\n")
    with pytest.raises(AtipscalError, match="every row holds a spreadsheet's error; the first is '#REF!' on line 2"):
        parse(Path("log.txt"), ("A",))
