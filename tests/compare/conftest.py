import shutil

import pytest

from atipscal import atipscal, atipscompare

# Almost free of thermal noise, so that single baselines can be set against antenna solutions.
SCENE = {"ghz": (230.0, 240.0), "channels": 2, "check_s": 30.0, "target_s": 60.0, "visibility_noise": 0.001}


@pytest.fixture(scope="module")
def made(master, tmp_path_factory):
    """A set, its table and their comparison, to be read only."""
    vis, table = master("wvr", **SCENE)[0], tmp_path_factory.mktemp("compare") / "obs.atips"
    assert atipscal(vis, table)["applied"]
    return vis, table, atipscompare(vis, table)


@pytest.fixture
def vis(made):
    return made[0]


@pytest.fixture
def table(made, tmp_path):
    return shutil.copytree(made[1], tmp_path / "own.atips")


@pytest.fixture
def copy(vis, tmp_path):
    return shutil.copytree(vis, tmp_path / "own.ms")
