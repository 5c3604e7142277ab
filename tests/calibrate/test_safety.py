"""Wrong calls are refused, and nothing of the user's is lost."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from atipscal import AtipscalError, atipscal, limits

from ..support import fingerprint, gains, keep_rows

TABLE = Path("obs.atips")
CALL = "import sys; from atipscal import atipscal; atipscal(sys.argv[1], sys.argv[2], overwrite=True)"


@pytest.fixture
def ms(observed):
    return observed("sample")[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"vis": "nowhere.ms"}, "does not exist"),
        ({"vis": "."}, "lies inside"),
        ({"vis": ""}, "vis=''"),
        ({"vis": 7}, "give a path"),
        ({"caltable": "no/folder"}, "does not exist"),
        ({"field": "Andromeda"}, "matches no field.*PHASECAL"),
        ({"field": "3"}, "matches no field"),
        ({"calfield": "Andromeda"}, "calfield"),
        ({"spw": "7"}, "matches no spectral window"),
        ({"method": "optimum"}, "'optimal', 'paper'.*Did you mean 'optimal'"),
        ({"powersource": "wvr"}, "no usable power"),
        ({"powersource": "column"}, "powercolumn"),
        ({"powercolumn": "ANTENNA/NAME"}, "does not hold numbers"),
        ({"scale": float("nan")}, "scale=nan"),
        ({"scale": 0}, "scale=0"),
        ({"scale": "model"}, "raw counts"),
        ({"lag": 1e9}, "from -120 to 120"),
        ({"lag": True}, "lag=True"),
        ({"sign": 2}, "sign=2"),
        ({"sign": "4:-1"}, "spw 4"),
        ({"overwrite": "no"}, "True or False"),
        ({"cutoff": 0.1}, "method='paper'"),
        ({"datacolumn": "corrected"}, "no CORRECTED_DATA"),
        ({"excludeantennas": "DV99"}, "unknown antenna"),
        ({"phasetable": "nowhere.G"}, "does not exist"),
        ({"calfeild": "0"}, "Did you mean 'calfield'"),
    ],
)
def test_a_wrong_call_names_its_cause_and_writes_nothing(master, options, cause):
    with pytest.raises(AtipscalError, match=cause):
        atipscal(**{"vis": master("sample")[0], "caltable": TABLE, **options})
    assert not list(Path().iterdir())


def test_what_is_no_measurement_set_is_refused(ms):
    Path("folder").mkdir()
    Path("file").write_text("notes")
    shutil.copytree(ms, "broken")
    Path("broken/table.dat").write_bytes(b"\0" * 100)
    for vis in ("folder", "file", ms / "ANTENNA", "broken"):
        with pytest.raises(AtipscalError, match=r"not a Measurement Set|cannot read"):
            atipscal(vis, TABLE)
    assert not TABLE.exists()


def test_too_many_antennas_are_refused(ms):
    keep_rows(ms / "ANTENNA", np.arange(limits.ANTENNAS + 1) % 5)
    with pytest.raises(AtipscalError, match="Too many antennas"):
        atipscal(ms, TABLE)


@pytest.mark.parametrize("recipe", ["wvr", "syspower"])
def test_the_set_stays_the_same_byte_for_byte(observed, recipe):
    ms, _ = observed(recipe)
    before = fingerprint(ms)
    atipscal(ms, TABLE, field="T*,P*", spw="0:1~2", report="obs.html")
    assert fingerprint(ms) == before


def _without_root_s_rights():
    """Root writes anywhere, unless it gives up the capabilities for that."""
    import ctypes

    if os.geteuid() == 0:
        drop_capability, dac_override = 24, 1
        assert ctypes.CDLL(None).prctl(drop_capability, dac_override, 0, 0, 0) == 0


def test_a_read_only_set(ms):
    for path in (*ms.rglob("*"), ms):
        path.chmod(0o555 if path.is_dir() else 0o444)
    check = f"import os; assert not os.access({str(ms)!r}, os.W_OK); "
    selected = CALL.replace("overwrite", "field='T*', spw='0', overwrite")
    try:
        subprocess.run(
            [sys.executable, "-c", check + selected, ms, TABLE], check=True, preexec_fn=_without_root_s_rights
        )
    finally:
        for path in (*ms.rglob("*"), ms):
            path.chmod(0o755)
    assert np.angle(gains(TABLE)).any()


def test_a_set_that_another_program_has_locked(ms):
    hold = (
        "import atipscal, casatools, sys; t = casatools.table(); "
        "t.open(sys.argv[1], lockoptions={'option': 'permanent'}, nomodify=False); "
        "print(t.haslock(), flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", hold, ms], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        assert other.stdout.readline().strip() == b"True"
        selected = CALL.replace("overwrite", "field='T*', spw='0', overwrite")
        subprocess.run([sys.executable, "-c", selected, ms, TABLE], check=True, timeout=120)
        other.communicate(b"\n")
    assert np.angle(gains(TABLE)).any()


def test_a_table_is_replaced_only_when_asked(ms):
    atipscal(ms, TABLE, sign=-1)
    before = fingerprint(TABLE)
    with pytest.raises(AtipscalError, match="overwrite=True"):
        atipscal(ms, TABLE)
    with pytest.raises(AtipscalError, match="no usable power"):
        atipscal(ms, TABLE, powersource="wvr", overwrite=True)
    assert fingerprint(TABLE) == before
    atipscal(ms, TABLE, overwrite=True)
    assert np.angle(gains(TABLE)).any()


def test_nothing_but_a_calibration_table_is_ever_replaced(ms, tmp_path):
    Path("thesis").mkdir()
    Path("thesis/chapter.tex").write_text("words")
    Path("link").symlink_to(ms)
    other = shutil.copytree(ms, "other.ms")
    before = fingerprint(tmp_path)
    for place in (ms, f"{ms}/", "link", ms / "ANTENNA", ms / "new", ms.parent, other, "thesis", "thesis/chapter.tex"):
        for name in ("caltable", "report"):
            with pytest.raises(AtipscalError, match=name):
                atipscal(**{"vis": ms, "caltable": TABLE, "overwrite": True, name: place})
    assert fingerprint(tmp_path) == before


@pytest.mark.parametrize("moment", ["create", "append", "sign_off"])
def test_a_kill_leaves_the_old_table_whole(ms, moment):
    atipscal(ms, TABLE, sign=-1)
    before = fingerprint(TABLE)
    die = (
        "import os, sys; sys.setprofile(lambda frame, event, _: event == 'return' and "
        f"frame.f_code.co_name == {moment!r} and frame.f_code.co_filename.endswith('caltable.py') "
        "and os.kill(os.getpid(), 9))"
    )
    script = CALL.replace("; atipscal(", f"; {die}; atipscal(")
    assert subprocess.run([sys.executable, "-c", script, ms, TABLE]).returncode == -signal.SIGKILL
    assert fingerprint(TABLE) == before
    assert atipscal(ms, TABLE, overwrite=True)["applied"]


def test_a_write_that_fails_leaves_the_old_table_whole(ms):
    atipscal(ms, TABLE, sign=-1)
    before = fingerprint(TABLE)

    def small_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    done = subprocess.run([sys.executable, "-c", CALL, ms, TABLE], preexec_fn=small_files, capture_output=True)
    assert done.returncode == 1
    assert b"AtipscalError" in done.stderr
    assert fingerprint(TABLE) == before
    assert not list(Path().glob(".atipscal-*"))
