"""The order of the folders, which pyproject.toml declares."""

import shutil
import sys
from pathlib import Path

from .launch import ROOT, launch, make_home

LINT = (Path(sys.executable).with_name("lint-imports"), "--no-cache")


def test_each_folder_imports_only_from_those_below_it(tmp_path):
    ended = launch(*LINT, home=make_home(tmp_path), cwd=ROOT)
    assert ended.returncode == 0, ended.stdout


def test_an_import_from_above_is_caught(tmp_path):
    shutil.copytree(ROOT / "atipscal", "atipscal")
    shutil.copy(ROOT / "pyproject.toml", ".")
    Path("atipscal/maths/stray.py").write_text("import casatools\nfrom ..physics import geometry\n")
    said = launch(*LINT, home=make_home(tmp_path)).stdout
    assert "atipscal.maths is not allowed to import atipscal.physics" in said
    assert "atipscal.maths.stray -> casatools" in said
