"""The examples of the first pages run as they stand, on the sets that those pages offer."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

from atipscal.casa.startup import casatasks

from .delivered.conftest import error_deg
from .launch import ROOT
from .support import read


def make(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", ["make.py", *map(str, arguments)])
        runpy.run_path(str(ROOT / "sample_ms/make.py"), run_name="__main__")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample")
    make("alma-restored", folder / "obs.ms")
    return folder


@pytest.mark.parametrize(
    ("page", "split"),
    [("README.md", "obs_targets.ms"), ("docs/quickstart.md", "obs_targets.ms"), ("docs/calibrated.md", "target.ms")],
)
def test_the_page_corrects_a_split(sample, page, split):
    shutil.copytree(sample, ".", dirs_exist_ok=True)
    # The reports are slow to draw, and have tests of their own.
    exec("\n".join(examples(page)).replace(', report="obs.html"', ""), {})
    assert error_deg(split, "CORRECTED_DATA") < error_deg(split)


@pytest.mark.parametrize("telescope", ["vla", "alma"])
def test_the_raw_samples_have_the_online_flags_that_the_page_applies(telescope):
    make(telescope, "obs.ms")
    example = examples("docs/archives.md")[["vla", "alma"].index(telescope)]
    exec(re.search(r"^flagdata\(.*online.txt.*", example, re.MULTILINE)[0], {"flagdata": casatasks().flagdata})
    assert casatasks().flagdata("obs.ms", mode="summary")["flagged"] > 0
    assert Path("online.txt").read_text().startswith("antenna='A0")


@pytest.mark.parametrize(
    ("recipe", "split"), [("alma-script", "obs.ms.split.cal"), ("alma-polarisation-restored", "obs_targets.ms")]
)
def test_the_other_sample_deliveries_are_corrected(recipe, split):
    make(recipe, "obs.ms")
    exec("\n".join(examples("README.md")).replace("obs_targets.ms", split), {})
    target = list(read(f"{split}/FIELD", "NAME")).index("TARGET")
    assert error_deg(split, "CORRECTED_DATA", FIELD_ID=target) < error_deg(split, FIELD_ID=target)
