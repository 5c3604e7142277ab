import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import pytest

from atipscal import atipscal, atipscompare
from atipscal.casa.tables import opened
from atipscal.report import plots

from ..support import empty, fingerprint, read

SMALL = {"channels": 1, "cycles": 2, "target_s": 40.0, "bandpass_s": 90.0, "check_s": 20.0}
PLOTS = [
    "Phase and scaled power against time",
    "Phase against power",
    "Rms against baseline length",
    "Structure function in time",
    "Coherence",
    "The table's phase",
]
PROSPECT = ["Predicted phase error", "Where each correction comes from"]  # only the main task draws these
NAMES = ["<script>alert(1)</script>", r"$\frac{a}{$", "\"q\" & 'r' -->", "Ångström 天线", "$x^2$", r"C:\new"]


class Page(HTMLParser):
    """A report's tags, and its text by the innermost tag. `marked` has the cells of the rows with a problem."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.marked, self._open, self._problem = [], [], [], None, False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._open = tag
        if tag == "tr":
            self._problem = ("class", "problem") in attributes
            self.marked += [[]] if self._problem else []

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        self.texts.append((self._open, data))
        if self._open == "td" and self._problem:
            self.marked[-1].append(data)

    def text(self, *tags):
        return [text for tag, text in self.texts if tag in tags]

    def slope(self, label):
        (found,) = (match[1] for text in self.text("text") if (match := re.match(rf"{label}: (\S+) degrees", text)))
        return float(found)


def opened_page(path="page.html"):
    return Page(Path(path).read_text("utf-8"))


@pytest.fixture(scope="module")
def awkward(master, tmp_path_factory):
    """The page of a set with a dead radiometer and names that HTML or matplotlib could take for their own."""
    folder = tmp_path_factory.mktemp("page")
    vis = shutil.copytree(master("wvr", dead=(2,), **SMALL)[0], folder / "a<b>&.ms")
    for subtable, names in (("ANTENNA", NAMES), ("FIELD", ["<img src=x>", "$cal$", "target", "</td>\x07"])):
        with opened(vis / subtable, write=True) as table:
            for row, name in enumerate(names):
                table.tool.putcell("NAME", row, name)  # putcol would keep one byte of each character
    return atipscal(vis, folder / "table", report=folder / "page.html"), folder / "page.html"


def test_the_verdict_comes_first_and_then_every_part(awkward):
    result, path = awkward
    page = opened_page(path)
    assert page.text("h1", "h2", "p")[0] == page.text("h1")[0] == result["reason"]
    headings = [heading for heading in page.text("h2") if heading != "Assumptions"]
    assert headings[:3] == ["Warnings", "Predicted for each field", "Without and with the table"]
    assert headings[3:] == [*PROSPECT, *PLOTS, "Antennas", "What atipscal found", "Parameters"]
    assert [tag for tag, _ in page.tags].count("svg") == len(PROSPECT + PLOTS)
    (warning,) = result["warnings"]
    assert warning.replace("\x07", "\ufffd") in page.text("li")
    assert warning.startswith(NAMES[2])
    assert "does not see the sky" in warning
    assert f"{result['fields']['target']['predicted_with_deg']:.1f}" in page.text("td")
    assert set(result["parameters"]) <= set(page.text("td"))
    assert {"scaled power", "check source"} <= set(page.text("text"))


def test_the_slopes_are_the_results(awkward):
    result, path = awkward
    assert opened_page(path).slope("fitted by atipscal") == pytest.approx(-result["degrees_per_k"], abs=0.06)
    assert opened_page(path).slope("model") == pytest.approx(-result["model_degrees_per_k"], abs=0.06)


def test_only_the_dead_radiometer_is_marked(awkward):
    result, path = awkward
    (row,) = opened_page(path).marked
    assert row[0] == NAMES[2] and row[-1].startswith(result["antennas"][NAMES[2]]["problem"])


def assert_names_are_text(page):
    assert not {"script", "img", "b"} & {tag for tag, _ in page.tags}
    assert set(NAMES) <= set(page.text("td"))
    assert {"Calibrators: <img src=x>, $cal$", "Check source: </td>\ufffd"} <= set(page.text("td"))
    titles = {f"{one} & {two}" for one in NAMES for two in NAMES}
    assert sum(text.rpartition(", ")[0] in titles for text in page.text("text")) == 6


def test_names_stay_text(awkward):
    assert_names_are_text(opened_page(awkward[1]))


def test_the_page_refers_to_nothing_outside_itself(awkward):
    html = awkward[1].read_text("utf-8")
    links = [link for _, named in Page(html).tags for name, link in named.items() if name.endswith(("href", "src"))]
    assert links and all(link.startswith(("#", "data:")) for link in links)
    assert not re.search(r"https?:|@import|url\((?!#)", html)


def test_a_browser_reads_it_as_it_was_written(awkward, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("there is no chromium on the PATH")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = ["--headless", "--no-first-run", f"--user-data-dir={tmp_path}", *(f"--disable-{part}" for part in quiet)]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [browser, *flags, "--enable-logging=stderr", "--dump-dom", awkward[1].as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=300)
    assert_names_are_text(Page(done.stdout))
    assert "CONSOLE" not in done.stderr  # where it would report a blocked request or a faulty drawing


def test_a_declined_table_is_explained(master):
    result = atipscal(master("syscal", noise_k=5.0, **SMALL)[0], "table", report="page.html")
    page = opened_page()
    assert not result["applied"] and page.text("h1") == [result["reason"]]
    assert page.text("h2")[0] == "Why the table changes nothing"
    assert [heading for heading in page.text("h2") if heading in PLOTS] == PLOTS[:-1]
    assert abs(page.slope("fitted by least squares")) < 0.05 * abs(page.slope("model"))


def test_with_no_calibrator_it_shows_the_table_and_says_why(observed):
    vis, _ = observed("wvr", dead=(2,), **SMALL)
    empty(vis / "STATE")
    result = atipscal(vis, "table", scale="model", report="page.html")
    page = opened_page()
    assert result["applied"] and page.text("h1") == [result["reason"]]
    assert [heading for heading in page.text("h2") if heading in PLOTS] == ["The table's phase"]
    assert "calibration intent" in page.text("p")[0]


def test_another_programs_table_gets_the_power_and_both_slopes(master):
    vis, _ = master("syscal", signs=(-1,), absorption=1.0, **SMALL)
    result = atipscal(vis, "table")
    with opened(Path("table"), write=True) as table:
        table.tool.removekeyword("ATIPSCAL_RESULT")
    compared = atipscompare(vis, "table", report="page.html")
    page = opened_page()
    assert page.text("h1") == [compared["reason"].partition(". ")[0] + "."]
    assert page.slope("model") == pytest.approx(result["model_degrees_per_k"], rel=0.01)
    assert page.slope("fitted by least squares") == pytest.approx(page.slope("model"), rel=0.15)


def test_a_log_that_is_gone_leaves_the_other_plots(master):
    vis, truth = master("syscal", signs=(-1,), absorption=1.0, **SMALL)
    columns = (read(vis / "SYSCAL", name) for name in ("TIME", "ANTENNA_ID", "TSYS"))
    lines = [f"{time_s / 86400:.9f},{truth.names[antenna]},{kelvin[0]}" for time_s, antenna, kelvin in zip(*columns)]
    Path("log.csv").write_text("\n".join(["time,antenna,power", *lines]))
    assert atipscal(vis, "table", powerfile="log.csv")["applied"]
    Path("log.csv").unlink()
    assert atipscompare(vis, "table", report="page.html")["helps"]
    page = opened_page()
    assert any("log.csv" in text for text in page.text("p"))
    assert [tag for tag, _ in page.tags].count("svg") == len(PLOTS) - 1


def test_a_plot_that_fails_does_not_cost_the_table(master, monkeypatch):
    monkeypatch.setattr(plots, "WIDTH_IN", -1)
    result = atipscal(master("wvr", dead=(2,), **SMALL)[0], "table", report="page.html")
    page = opened_page()
    assert fingerprint("table") and page.text("h1") == [result["reason"]]
    assert page.text("p")[0].startswith("The plots could not be made: ValueError") and "A05" in page.text("td")


def test_the_users_matplotlib_settings_neither_matter_nor_change(awkward):
    result, path = awkward
    vis, table = result["parameters"]["vis"], result["parameters"]["caltable"]
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path", "axes.facecolor": "black"}):
        before = dict(dict.items(matplotlib.rcParams))  # the plain dict, as asking for the backend would choose one
        atipscompare(vis, table, report="page.html")
        assert dict(dict.items(matplotlib.rcParams)) == before
    drawings = [re.findall("<svg.*?</svg>", Path(page).read_text("utf-8"), re.S) for page in (path, "page.html")]
    assert len(drawings[1]) == len(PLOTS) and drawings[0][len(PROSPECT) :] == drawings[1]


def test_matplotlib_is_loaded_only_for_a_report_and_pyplot_never(awkward):
    script = """
import sys
from atipscal import atipscompare
paths = sys.argv[1:]
atipscompare(*paths)
assert not {"matplotlib", "casatasks"} & set(sys.modules)
atipscompare(*paths, report="page.html")
assert "matplotlib" in sys.modules and "matplotlib.pyplot" not in sys.modules
"""
    paths = [awkward[0]["parameters"][name] for name in ("vis", "caltable")]
    subprocess.run([sys.executable, "-c", script, *paths], check=True)


def test_real_data_that_are_declined_get_a_page(real):
    result = atipscal(
        real("sza-tsys.ms"), "table", calfield="3C273", spw="0~3", powersource="syscal", report="page.html"
    )
    page = opened_page()
    assert page.text("h1") == [result["reason"]] and "Why the table changes nothing" in page.text("h2")
    assert [tag for tag, _ in page.tags].count("svg") == len(PROSPECT + PLOTS) - 1


def test_fifty_antennas_fit_in_a_small_page(master):
    vis, truth = master("syscal", antennas=50, products=("XX",), dump_s=4.0, **SMALL)
    atipscal(vis, "table", report="page.html")
    page = opened_page()
    assert set(PLOTS) <= set(page.text("h2")) and set(truth.names) <= set(page.text("td"))
    assert Path("page.html").stat().st_size < 1e6
