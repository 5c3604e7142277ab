"""Time and peak memory beside wvrgcal and a bare read of the calibrator's rows, on simulated sets.

Run as `python -m tests.benchmarks.speed FOLDER [CASE ...]`. The sets stay in FOLDER. It prints the table of
docs/benchmarks.md.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from atipscal.simulate import RECIPES, simulate

HOUR = replace(RECIPES["wvr"], antennas=43, dump_s=6.048, channels=16, bandpass_s=300.0, target_s=240.0, cycles=12)
CASES = {
    "hour": HOUR,
    "track": replace(HOUR, cycles=120, bandpass_s=3000.0, zenith_deg=-45.0),  # toward the pole, so that it stays up
    "channels": replace(HOUR, channels=160),
    "windows": replace(HOUR, channels=64, ghz=(224.0, 226.0, 240.0, 242.0)),
    "antennas": replace(HOUR, antennas=200, radius_m=2000.0),
}
READ = """
main = casatools.table(ms)
rows = main.query("FIELD_ID < 2 && ANTENNA1 != ANTENNA2")
step = 500000 // rows.getcell("DATA", 0).size
for row in range(0, rows.nrows(), step):
    rows.getcol("DATA", row, step), rows.getcol("FLAG", row, step)
"""
JOBS = {
    "read": ("import casatools", READ),
    "wvrgcal": (
        "from casatasks import wvrgcal",
        "assert wvrgcal(ms, 'w', tie=['PHASECAL,TARGET'], spw=list(range(windows)))['success']",
    ),
    "atipscal": ("from atipscal import atipscal", "assert atipscal(ms, 'a')['applied']"),
}
PROGRAM = """
import json, pathlib, re, sys, time, atipscal
ms, windows = sys.argv[1], int(sys.argv[2])
{}
start = time.perf_counter()
{}
seconds = time.perf_counter() - start
kilobytes = re.search(r"VmHWM:\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
pathlib.Path("cost.json").write_text(json.dumps([seconds, int(kilobytes) / 1024]))
"""


def cost(job, ms):
    """Seconds and peak megabytes in a process of its own. Imports count toward the memory, and not the time."""
    with tempfile.TemporaryDirectory(dir=ms.parent) as folder:
        command = [sys.executable, "-c", PROGRAM.format(*JOBS[job]), ms, str(len(CASES[ms.stem].ghz))]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return json.loads(Path(folder, "cost.json").read_text())


def prepared(folder, name):
    ms = folder / f"{name}.ms"
    if not ms.exists():
        with tempfile.TemporaryDirectory(dir=folder) as draft:
            simulate(CASES[name], Path(draft, ms.name))
            Path(draft, ms.name).rename(ms)
    return ms


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    print("| case | GB | wvrgcal s | read / wvrgcal | ours / wvrgcal | ours / first case | wvrgcal MB | our MB |")
    print("|---" * 8 + "|")
    first_s = None
    for name in arguments.cases or CASES:
        ms = prepared(arguments.folder.resolve(), name)
        cost("read", ms)  # so that every job finds the disk's cache warm
        rounds = [{job: cost(job, ms) for job in JOBS} for _ in range(arguments.rounds)]
        read, theirs, ours = (statistics.median(r[job][0] for r in rounds) for job in JOBS)
        first_s, gigabytes = first_s or ours, sum(file.stat().st_size for file in ms.iterdir()) / 1e9
        peaks = " | ".join(f"{max(r[job][1] for r in rounds):.0f}" for job in ("wvrgcal", "atipscal"))
        ratios = f"{read / theirs:.2f} | {ours / theirs:.2f} | {ours / first_s:.1f}"
        print(f"| {name} | {gigabytes:.1f} | {theirs:.1f} | {ratios} | {peaks} |", flush=True)


if __name__ == "__main__":
    main()
