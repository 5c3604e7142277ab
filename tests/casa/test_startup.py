"""CASA starts quietly, whoever imports it, and its log goes where it should."""

import os
import shutil
import sys
from pathlib import Path

import casadata
import pytest

from ..launch import COMMAND, OFFLINE_CONFIG, launch, make_home

CONVERT = "; m = casatools.measures(); print(m.measure(m.epoch('utc', {'value': 6e4, 'unit': 'd'}), 'tai')['m0'])"


@pytest.mark.parametrize(
    ("imports", "files"),
    [
        ("import atipscal, casatools", {}),
        ("import atipscal.shell, casatools", {"config": OFFLINE_CONFIG}),
        ("import casatasks, casatools, atipscal", {"config": OFFLINE_CONFIG}),  # as in the CASA shell
    ],
)
def test_casadatas_leap_seconds_raise_no_alarm_and_are_applied(tmp_path, imports, files):
    ended = launch(sys.executable, "-c", imports + CONVERT, home=make_home(tmp_path, **files))
    assert f"{60000 + 37 / 86400:.7f}"[:-1] in ended.stdout
    assert "SEVERE" not in ended.stdout + ended.stderr + "".join(log.read_text() for log in tmp_path.glob("*.log"))


def test_old_measures_data_of_the_users_own_are_still_reported(tmp_path):
    own = shutil.copytree(Path(casadata.datapath, "geodetic"), tmp_path / "data/geodetic").parent
    home = make_home(tmp_path, config=f"{OFFLINE_CONFIG}measurespath = {str(own)!r}\ndatapath = [measurespath]\n")
    assert "Leap second table" in launch(sys.executable, "-c", "import atipscal, casatools" + CONVERT, home=home).stderr


def test_the_experiments_keep_casas_log_in_their_folder(tmp_path):
    Path("out").mkdir()
    Path("out/experiments.json").touch()  # so that the run ends as soon as CASA has started
    assert "is never replaced" in launch(*COMMAND, "experiments", "--folder", "out", home=make_home(tmp_path)).stderr
    assert set(os.listdir()) == {"home", "out"}
    assert list(Path("out").glob("casa-*.log"))


def test_a_log_that_the_user_names_stays_where_it_is(tmp_path):
    Path("demo.ms").touch()
    launch(*COMMAND, "demo", "--folder", ".", home=make_home(tmp_path, config="logfile = 'home/mine.log'"))
    assert list(Path().rglob("*.log")) == [Path("home/mine.log")]
