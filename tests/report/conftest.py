import shutil

import pytest

from atipscal import atipscal
from atipscal.casa.tables import opened

from .pages import NAMES, SMALL


@pytest.fixture(scope="module")
def awkward(master, tmp_path_factory):
    """The page of a set with a dead radiometer and names that HTML or matplotlib could take for their own."""
    folder = tmp_path_factory.mktemp("page")
    vis = shutil.copytree(master("wvr", dead=(2,), **SMALL)[0], folder / "a<b>&.ms")
    for subtable, names in (("ANTENNA", NAMES), ("FIELD", ["<img src=x>", "$cal$", "target", "</td>\x07"])):
        with opened(vis / subtable, write=True) as table:
            for row, name in enumerate(names):
                table.tool.putcell("NAME", row, name)  # putcol would keep one byte of each character
    outputs = {"report": folder / "page.html", "plotdir": folder / "plots"}
    return atipscal(vis, folder / "table", checkfield="3", **outputs), folder / "page.html"
