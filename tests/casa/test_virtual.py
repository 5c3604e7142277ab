import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

from atipscal import atipscal
from atipscal.casa.observation import open_observation
from atipscal.casa.startup import casatasks
from atipscal.casa.tables import tools
from atipscal.simulate import BANDPASS, PHASECAL
from atipscal.simulate.score import score

from ..support import edit, empty, fingerprint, keep_rows, read, where


def _offset_source(ms, truth, usescratch):
    """An arcminute from each calibrator's phase centre, so that its fringes turn within a scan."""
    for field in (BANDPASS, PHASECAL):
        components, (ra, dec) = tools.componentlist(), truth.radec[field]
        components.addcomponent(flux=1.0, dir=f"J2000 {ra + 3e-4}rad {dec}rad")
        components.rename(path := f"{field}-{usescratch}.cl")
        components.close(log=False)
        casatasks().ft(str(ms), field=str(field), complist=path, usescratch=usescratch)


def _standard_image(ms, truth, usescratch):
    edit(ms / "FIELD", "NAME", "3C286", np.array([BANDPASS]))
    edit(ms / "FIELD", "PHASE_DIR", [[np.radians([202.784533, 30.509155])]], np.array([BANDPASS]))
    casatasks().setjy(str(ms), field=str(BANDPASS), model="3C286_K.im", usescratch=usescratch)


@pytest.mark.parametrize(
    ("model", "sources"), [(_offset_source, True), (_offset_source, False), (_standard_image, True)]
)
def test_it_reads_as_the_column_would_whatever_the_order_of_the_rows(observed, model, sources):
    virtual, truth = observed("syspower", cycles=1, bandpass_s=30)
    keep_rows(virtual, where(virtual)[::-1])
    if not sources:  # the model is then kept in the main table's keywords
        empty(virtual / "SOURCE")
    real = shutil.copytree(virtual, Path("real.ms"))
    model(virtual, truth, False)
    model(real, truth, True)
    rows = where(virtual, DATA_DESC_ID=1)
    expected = read(real, "MODEL_DATA", rows)
    assert np.abs(expected - expected[0]).max() > 0.01
    with open_observation(virtual) as observation:
        assert observation.model.read(rows) == pytest.approx(expected, abs=2e-3)


def test_it_is_divided_out_and_nothing_is_left_behind(observed, master, tmp_path, monkeypatch):
    (ms, truth), (real, _), (plain, _) = observed("syspower"), observed("syspower"), master("syspower")
    _offset_source(real, truth, True)
    edit(ms, "DATA", lambda old: old * read(real, "MODEL_DATA"))
    unaided = atipscal(ms, "unaided")["improvement"]
    _offset_source(ms, truth, False)
    before, scratch = fingerprint(ms), tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    result = atipscal(ms, "modelled")
    assert (fingerprint(ms), list(scratch.iterdir()), result["assumptions"]) == (before, [], [])
    assert result["improvement"] > 1.5 * unaided
    assert score(truth, plain, [Path("modelled")]).rms_um < 0.5 * score(truth, plain).rms_um
