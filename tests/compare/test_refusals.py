from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from atipscal import AtipscalError, atipscompare
from atipscal.casa import solutions
from atipscal.casa.metadata import SpectralWindow
from atipscal.casa.startup import casatasks
from atipscal.casa.tables import opened

from ..support import edit, empty, read


def test_a_table_for_other_spws_is_refused_but_averaged_channels_and_combined_spws_are_not(made):
    vis, table, whole = made
    tasks = casatasks()
    tasks.mstransform(str(vis), "renumbered.ms", spw="1", datacolumn="data")
    with pytest.raises(AtipscalError, match=r"Spw 0 is at 240\.000 GHz in the set, .* as spw 1\. .*spwmap"):
        atipscompare("renumbered.ms", table)
    tasks.mstransform(str(vis), "fewer.ms", spw="0:0,1", chanaverage=True, chanbin=[1, 2], datacolumn="data")
    assert atipscompare("fewer.ms", table)["improvement"] == pytest.approx(whole["improvement"], rel=0.01)
    tasks.gaincal("fewer.ms", "combined.G", "1", combine="spw", calmode="p", refant="0", minsnr=0)
    assert read(Path("combined.G/SPECTRAL_WINDOW"), "CHAN_FREQ")[0] > 232e9
    assert atipscompare("fewer.ms", "combined.G")["windows"] == [0]


def test_a_renumbered_spw_is_not_taken_for_a_centroid():
    """A pointing spw keeps its id and has no solutions, so the table's 20 GHz lies between the split's two spws."""
    split = SimpleNamespace(
        path="split.ms", spws=[SpectralWindow("", np.array([hz]), np.ones(1)) for hz in (8e9, 23e9)]
    )
    stored = solutions.Stored({1: None}, None, {0: (8e9, 1e8), 1: (20e9, 1e8), 2: (23e9, 1e8)})
    with pytest.raises(AtipscalError, match="has that frequency as spw 2"):
        solutions.require_same_spws(stored, split, [0, 1], "caltable")


def test_without_intents_it_asks_for_calfield(copy, table):
    empty(copy / "STATE")
    with pytest.raises(AtipscalError, match=r"calibration intent\. Name a calibrator with calfield.* 1 'PHASECAL'"):
        atipscompare(copy, table)
    result = atipscompare(copy, table, calfield="PHASECAL")
    assert result["helps"] and result["check"] is None


def test_a_damaged_result_keyword_is_passed_over(made, table):
    with opened(table, write=True) as damaged:
        damaged.tool.putkeyword("ATIPSCAL_RESULT", '{"applied": tr')
    result = atipscompare(made[0], table)
    assert result["improvement"] == made[2]["improvement"] and result["fitted"] is None
    assert any("ATIPSCAL_RESULT" in line for line in result["assumptions"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vis": "nowhere.ms"}, r"vis: .* does not exist"),
        ({"caltable": "nowhere"}, r"caltable: .* does not exist"),
        ({"caltable": ""}, "caltable='' is not valid"),
        ({"chekfield": "CHECK"}, "Did you mean 'checkfield'"),
        ({"checkfield": "nothing"}, "checkfield='nothing' matches no field"),
        ({"checkfield": "0,1"}, "leaves no calibrator"),
        ({"spw": "9"}, "matches no spectral window"),
        ({"datacolumn": "corrected"}, "no CORRECTED_DATA column"),
        ({"against": "nowhere"}, r"against: .* does not exist"),
        ({"applyto": "nowhere.ms"}, r"applyto: .* does not exist"),
        ({"applyto": "nowhere.ms", "datacolumn": "corrected"}, "Omit datacolumn"),
        ({"plotdir": "absent/plots"}, r"plotdir: .* does not exist"),
        ({"plotdir": "page.html"}, "plotdir: .* is, holds or lies inside"),
        ({"report": "absent/page.html"}, "does not exist"),
    ],
)
def test_refusals_name_the_cause(made, tmp_path, options, message):
    with pytest.raises(AtipscalError, match=message):
        atipscompare(**{"vis": made[0], "caltable": made[1], "report": "page.html", **options})
    assert not list(tmp_path.iterdir())


def test_other_tables_are_refused(vis, table):
    with pytest.raises(AtipscalError, match="not an antenna-based gain table"):
        atipscompare(vis, vis / "ANTENNA")
    edit(table / "ANTENNA", "POSITION", lambda old: old + 40.0)
    with pytest.raises(AtipscalError, match="stand elsewhere"):
        atipscompare(vis, table)
    edit(table / "ANTENNA", "NAME", "other")
    with pytest.raises(AtipscalError, match="has other antennas"):
        atipscompare(vis, table)


def test_a_report_goes_neither_over_a_file_unasked_nor_into_the_table(vis, table):
    Path("page.html").write_text("mine")
    with pytest.raises(AtipscalError, match="overwrite=True"):
        atipscompare(vis, table, report="page.html")
    with pytest.raises(AtipscalError, match="lies inside"):
        atipscompare(vis, table, report=table / "page.html", overwrite=True)
    assert Path("page.html").read_text() == "mine"
