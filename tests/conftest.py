import os
import shutil
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep CASA's log out of the checkout."""
    import casaconfig.config

    import atipscal  # noqa: F401  (it lets CASA start on a bare machine)

    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    casaconfig.config.logfile = str(Path(folder.name, "casa.log"))


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def master(tmp_path_factory):
    """`master(recipe, **changes)` gives a set and its truth, made once. Tests share it, so they only read it."""
    from atipscal.simulate import RECIPES, simulate

    made = {}

    def make(recipe, **changes):
        scene = replace(RECIPES[recipe], **changes)
        if scene not in made:
            path = tmp_path_factory.mktemp("master") / "obs.ms"
            made[scene] = path, simulate(scene, path)
        return made[scene]

    return make


@pytest.fixture
def observed(master, tmp_path):
    """As `master`, but the set is the test's own copy."""

    def copy(recipe, **changes):
        path, truth = master(recipe, **changes)
        return shutil.copytree(path, Path(tempfile.mkdtemp(dir=tmp_path), "obs.ms")), truth

    return copy


@pytest.fixture
def real(tmp_path):
    """`real(name)` gives a file of ATIPSCAL_REAL_DATA, unpacked if it is a Measurement Set."""
    folder = os.environ.get("ATIPSCAL_REAL_DATA")
    if not folder:
        pytest.skip("ATIPSCAL_REAL_DATA names no folder of real observations")

    def unpack(name):
        if not name.endswith(".ms"):
            return Path(folder, name)
        with tarfile.open(Path(folder, f"{name}.tar.xz")) as archive:
            archive.extractall(tmp_path, filter="data")
        return tmp_path / name

    return unpack
