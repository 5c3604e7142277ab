"""`atipscal batch`, with real processes."""

import json
import os
import shutil
import signal
import socket
import sys
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from distributed import LocalCluster

from atipscal import AtipscalError, cli
from atipscal.cli import batch
from atipscal.version import SUMMARY_FORMAT

from ..launch import COMMAND, launch, make_home
from ..support import fingerprint, gains

# CASA runs the user's config.py in every process, which lets a test kill one from within.
KILL = """
import os, sys
if "run" in sys.orig_argv and any(word.endswith("crash.ms") for word in sys.orig_argv):
    os.kill(os.getpid(), 9)
"""
KILL_THE_BATCH = """
import atexit, os, sys
if "run" in sys.orig_argv:
    atexit.register(os.kill, os.getppid(), 9)
"""
ODD = "-it's $a, é"


def _outcomes(summary):
    return [entry["outcome"] for entry in summary["sets"]]


def _stamp(table):
    return (table / "table.dat").stat().st_mtime_ns


@pytest.fixture(scope="module")
def first(master, tmp_path_factory):
    """A batch of a set that crashes, a good one, a declined one of the same name, and a missing one."""
    folder = tmp_path_factory.mktemp("batch")
    good, dead = master("sample")[0], master("sample", dead=(0, 1, 2, 3, 4))[0]
    sets = [str(vis) for vis in (shutil.copytree(good, folder / "crash.ms"), good, dead, folder / f"{ODD}.ms")]
    ended = launch(*COMMAND, "batch", *sets, good, "--json", "--lag=0", home=make_home(folder, config=KILL), cwd=folder)
    return SimpleNamespace(sets=sets, ended=ended, summary=json.loads(ended.stdout), folder=folder / "atipscal-batch")


@pytest.fixture
def again(first, tmp_path):
    """The first batch's folder, copied."""
    return shutil.copytree(first.folder, tmp_path / "copy")


def test_bad_sets_do_not_stop_the_rest(first):
    assert _outcomes(first.summary) == ["failed", "applied", "declined", "refused"]
    crashed, good, _, missing = first.summary["sets"]
    assert signal.strsignal(signal.SIGKILL) in crashed["reason"]
    assert (good["powersource"], good["options"]) == ("autocorr", {"lag": 0.0})
    assert good["improvement"] > 2
    assert f"{ODD}.ms does not exist" in missing["reason"]
    assert (first.ended.returncode, first.ended.stderr) == (1, "")
    assert batch.describe(first.summary)[-1] == "1 applied, 1 declined, 1 failed, 1 refused."


def test_the_summary_is_saved_with_its_version(first):
    assert json.loads((first.folder / "summary.json").read_text()) == first.summary
    assert first.summary["format_version"] == SUMMARY_FORMAT


def test_sets_of_one_name_get_a_table_and_a_log_each(first):
    good, dead = (first.folder / entry["caltable"] for entry in first.summary["sets"][1:3])
    assert good.name == "obs.atips"
    assert not (gains(good) == 1).all()
    assert (gains(dead) == 1).all()
    assert "Declined" in next((first.folder / "logs" / dead.stem).glob("casa-*.log")).read_text()


def test_a_rerun_does_only_what_is_left(first, again):
    before = {table: _stamp(table) for table in again.glob("*.atips")}
    summary = batch.run(first.sets[2::-1], again, lag=0)
    assert summary["sets"][:2] == first.summary["sets"][2:0:-1]
    assert _outcomes(summary)[2] == "applied"
    assert len(before) == 2
    assert {table: _stamp(table) for table in before} == before
    assert len(json.loads((again / "summary.json").read_text())["sets"]) == 4


def test_the_exit_code_is_that_of_the_worst_set(first, again):
    for count, code in ((2, 0), (3, 3), (4, 2)):
        assert cli.main(["batch", *first.sets[1:count], "--folder", str(again), "--lag", "0"]) == code


def test_a_deleted_table_is_made_again_and_a_report_added(first, again):
    shutil.rmtree(again / "obs.atips")
    (entry,) = batch.run(first.sets[1:2], again, lag=0, reports=True)["sets"]
    assert entry["outcome"] == "applied"
    assert gains(again / entry["caltable"]).size
    assert "<html" in (again / entry["report"]).read_text(encoding="utf-8")


def test_other_options_need_overwrite(first, again):
    before = fingerprint(again)
    with pytest.raises(AtipscalError, match="made with other options"):
        batch.run(first.sets, again, dispersion=False)
    assert fingerprint(again) == before
    (entry,) = batch.run(first.sets[1:2], again, dispersion=False, overwrite=True)["sets"]
    assert (entry["outcome"], entry["options"]) == ("applied", {"dispersion": False})
    assert (gains(again / "obs.atips") != gains(first.folder / "obs.atips")).any()


def test_a_table_that_the_batch_did_not_write_is_kept(first, again):
    (again / "summary.json").unlink()
    before = fingerprint(again / "obs.atips")
    for _ in range(2):
        (entry,) = batch.run(first.sets[1:2], again)["sets"]
        assert entry["outcome"] == "refused"
        assert "obs.atips exists" in entry["reason"]
    assert fingerprint(again / "obs.atips") == before


def test_a_batch_killed_between_a_table_and_its_summary_resumes(master, tmp_path):
    vis = master("sample")[0]
    ended = launch(*COMMAND, "batch", vis, "--folder", "out", home=make_home(tmp_path, config=KILL_THE_BATCH))
    assert ended.returncode == -signal.SIGKILL
    assert _outcomes(json.loads(Path("out/summary.json").read_text())) == ["pending"]
    assert Path("out/obs.atips").is_dir()
    assert _outcomes(batch.run([vis], "out")) == ["applied"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("my notes", "not a batch's summary"),
        ('{"sets": []}', "not a batch's summary"),
        ('{"format": "atipscal batch", "format_version": 1, "sets": [{"vis": "a.ms"}]}', "not a batch's summary"),
        (json.dumps({"format": "atipscal batch", "format_version": SUMMARY_FORMAT + 1}), "newer atipscal"),
    ],
)
def test_a_summary_that_is_not_ours_is_kept(text, cause):
    Path("summary.json").write_text(text)
    with pytest.raises(AtipscalError, match=cause):
        batch.run(["a.ms"], ".", overwrite=True)
    assert os.listdir() == ["summary.json"]
    assert Path("summary.json").read_text() == text


def test_the_folder_may_not_be_in_a_set(observed):
    vis = observed("sample")[0]
    with pytest.raises(AtipscalError, match="inside a CASA table"):
        batch.run([vis], vis / "tables")
    assert not (vis / "tables").exists()


def test_a_cluster_does_the_work_and_survives_a_crash(first, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(make_home(tmp_path, config=KILL)))
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    no_pages = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback, **no_pages) as cluster:
        summary = batch.run(first.sets[:2], "out", scheduler=cluster.scheduler_address, lag=0)
        assert cluster.workers[0].state.executed_count == 2
    assert _outcomes(summary) == ["failed", "applied"]
    assert gains("out/obs.atips") == pytest.approx(gains(first.folder / "obs.atips"), abs=1e-5)


def test_a_scheduler_that_does_not_answer_is_refused():
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(AtipscalError, match="cannot reach"):
            batch.run(["a.ms"], "out", scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert not os.listdir()


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(AtipscalError, match=r"\[cluster\]"):
        batch.run(["a.ms"], "out", scheduler="unused")
