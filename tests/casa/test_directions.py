from pathlib import Path

import numpy as np
import pytest

from atipscal import atipscal
from atipscal.casa import tables
from atipscal.casa.observation import open_observation
from atipscal.casa.tables import opened, tools
from atipscal.simulate import TARGET
from atipscal.simulate.score import score

from ..support import edit


def set_moving(ms, truth, offset_rad):
    """The target drifts through its own place at a degree a day, and FIELD holds only an offset from that."""
    path, since = Path("comet.tab").resolve(), np.arange(-6, 7) / 24
    (ra, dec), days = np.degrees(truth.radec[TARGET]), truth.scene.start_s / 86400 + since
    columns = {"MJD": days, "RA": ra + since, "DEC": dec + since, "Rho": 9.0, "RadVel": 0.0}
    tables.create(path, {name: tables.column("double") for name in columns})
    with opened(path, write=True) as table:
        table.append(len(days), **columns)
        table.tool.putinfo({"type": "IERS", "subType": "Comet"})
        site = dict.fromkeys(("GeoDist", "GeoLat", "GeoLong"), 0.0) | {"NAME": "comet", "posrefsys": "ICRF/J2000.0"}
        version = {"VS_VERSION": "0001.0001", "VS_TYPE": "comet"} | dict.fromkeys(
            ("VS_CREATE", "VS_DATE"), "2024/01/01/00:00"
        )
        table.tool.putkeywords(site | version | {"MJD0": days[0] - 1 / 24, "dMJD": 1 / 24})
    tool = tools.ms()
    tool.open(str(ms), nomodify=False)
    assert tool.addephemeris(0, str(path), "comet", TARGET)
    tool.done()
    edit(ms / "FIELD", "PHASE_DIR", [[offset_rad]], np.array([TARGET]))


def test_a_moving_target_is_where_casa_puts_it(observed):
    ms, truth = observed("sample")
    set_moving(ms, truth, [2e-3, -1e-3])
    time_s, metadata = truth.scene.start_s + np.array([0.0, 9000.0]), tools.msmetadata()
    metadata.open(str(ms))
    theirs = [metadata.phasecenter(TARGET, tools.measures().epoch("UTC", f"{seconds}s")) for seconds in time_s]
    metadata.done()
    with open_observation(ms) as observation:
        ours = observation.fields.toward(np.full(2, TARGET), time_s)
    expected = np.array([[found[axis]["value"] for axis in ("m0", "m1")] for found in theirs])
    assert np.exp(1j * ours) == pytest.approx(np.exp(1j * expected), abs=2e-5)


def test_a_moving_target_is_corrected_as_a_fixed_one(observed, master):
    (ms, truth), fixed = observed("sample"), master("sample")[0]
    set_moving(ms, truth, [0.0, 0.0])
    assert atipscal(ms, "moving")["assumptions"] == atipscal(fixed, "fixed")["assumptions"]
    assert score(truth, ms, [Path("moving")]).rms_um < 1.05 * score(truth, fixed, [Path("fixed")]).rms_um
