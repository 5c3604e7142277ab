"""Time and peak memory beside wvrgcal, beside only reading the data, and beside applycal, on simulated sets.

Run as `python -m tests.benchmarks.speed FOLDER [CASE ...]`. The sets stay in FOLDER. It prints the tables of
docs/benchmarks.md.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from atipscal.simulate import RECIPES, Restored, observe, simulate_restored, split_calibrated
from atipscal.simulate.dataset import write_ms
from atipscal.simulate.layout import tidy
from atipscal.simulate.raw import Raw

AN_HOUR = {"bandpass_s": 300.0, "target_s": 240.0, "cycles": 12}
HOUR = replace(RECIPES["wvr"], antennas=43, dump_s=6.048, channels=16, **AN_HOUR)
SWITCHED = replace(RECIPES["syspower"], antennas=27, ghz=tuple(np.linspace(18.5, 26, 64)), **AN_HOUR)
DETECTORS = replace(RECIPES["sqld"], antennas=10, dump_s=6.048, ghz=(224.0, 226.0, 240.0, 242.0), **AN_HOUR)
CORRELATED = 4  # spws that get visibilities; any others have only power, which keeps the set small

RADIOMETERS = {
    "hour": HOUR,
    "track": replace(HOUR, cycles=120, bandpass_s=3000.0, zenith_deg=-45.0),  # toward the pole, so that it stays up
    "channels": replace(HOUR, channels=160),
    "spws": replace(HOUR, channels=64, ghz=DETECTORS.ghz),
    "antennas": replace(HOUR, antennas=200, radius_m=2000.0),
}
BULKY = {
    "switched-6": replace(SWITCHED, ghz=SWITCHED.ghz[::11]),
    "switched-64": SWITCHED,
    "detectors-160ms": replace(DETECTORS, power_dump_s=0.16, noise_k=0.007),
    "detectors-16ms": replace(DETECTORS, power_dump_s=0.016, noise_k=0.022),
}
# As a correlator delivers them. Each of ALMA's spws has its channel average, and all of the VLA's have visibilities.
HALF_HOUR = {"bandpass_s": 180.0, "calibrator_s": 18.0, "target_s": 120.0, "cycles": 8}
ALMA = replace(HOUR, ghz=(230.0, 232.0), delay_turns=0.03, **HALF_HOUR)
VLA = replace(SWITCHED, channels=64, products=("RR", "RL", "LR", "LL"), bandpass_s=180.0, target_s=180.0, cycles=3)
RADIOMETERS |= {"alma-192": replace(ALMA, channels=192), "alma-1920": replace(ALMA, channels=1920)}
CORRELATORS = {"vla-6": replace(VLA, ghz=VLA.ghz[::11]), "vla-64": VLA}
RESTORED = {f"restored-{channels}": replace(ALMA, channels=channels, cycles=4) for channels in (192, 1920)}
RESTORED["restored-hour"] = replace(ALMA, channels=64, dump_s=2.016, **AN_HOUR)
CASES = RADIOMETERS | BULKY | CORRELATORS | RESTORED
READ = """
rows = casatools.table(ms + "{}").query("{}")
step = min(100000, 500000 // rows.getcell({names}[-1], 0).size)
for row in range(0, rows.nrows(), step):
    for name in {names}:
        rows.getcol(name, row, step)
"""
KEYS = ["TIME", "ANTENNA_ID", "SPECTRAL_WINDOW_ID"]
READING = {  # by power source; a radiometer's own rows are few, so there it is the calibrators' visibilities
    "wvr": READ.format(
        "", 'FIELD_ID < 2 && ANTENNA1 != ANTENNA2 && DATA_DESC_ID < " + str(spws) + "', names=["FLAG", "DATA"]
    ),
    "sqld": READ.format("", "PROCESSOR_ID == 1", names=["TIME", "ANTENNA1", "DATA_DESC_ID", "FLAG", "DATA"]),
    "syspower": READ.format(
        "/SYSPOWER", "TIME > 0", names=[*KEYS, "REQUANTIZER_GAIN", "SWITCHED_DIFF", "SWITCHED_SUM"]
    ),
}
JOBS = {
    **{carrier: ("import casatools", reading) for carrier, reading in READING.items()},
    "wvrgcal": (
        "from casatasks import wvrgcal",
        "assert wvrgcal(ms, 'w', tie=['PHASECAL,TARGET'], spw=list(range(spws)))['success']",
    ),
    "atipscal": ("from atipscal import atipscal", "assert atipscal(ms, 'a')['applied']"),
    "applyto": ("from atipscal import atipscal", "assert atipscal(ms, 'a', applyto=ms + '/../targets.ms')['applied']"),
    "applycal": (
        "from casatasks import applycal; import shutil; shutil.copytree(ms + '/../targets.ms', 'targets.ms');"
        "atipscal.atipscal(ms, 'a', applyto='targets.ms')",
        "applycal('targets.ms', gaintable=['a'], calwt=False)",
    ),
}
PROGRAM = """
import json, pathlib, re, sys, time, atipscal
ms, spws = sys.argv[1], int(sys.argv[2])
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
            truth = observe(CASES[name])
            layout = replace(tidy(truth), extra_windows=name.startswith("alma"), stored_as_imported=True)
            every = 1 if name in CORRELATORS else -(-len(truth.scene.ghz) // CORRELATED)
            subscans = [replace(subscan, spws=subscan.spws[::every]) for subscan in layout.subscans]
            write_ms(truth, Path(draft, ms.name), replace(layout, subscans=subscans))
            Path(draft, ms.name).rename(ms)
    return ms


def restored(folder, name):
    """The restored set, in a folder with its split."""
    if not (folder / name).exists():
        with tempfile.TemporaryDirectory(dir=folder) as draft:
            ms = Path(draft, name, f"{name}.ms")
            ms.parent.mkdir()
            simulate_restored(Restored(Raw(CASES[name], tunings=((0, 1),), extra_windows=True), wvrgcal=True), ms)
            split_calibrated(ms, ms.with_name("targets.ms"), spw="0,1")
            ms.parent.rename(folder / name)
    return folder / name / f"{name}.ms"


def costs(ms, jobs, rounds):
    """Each job's median seconds, then each one's highest megabytes."""
    cost(jobs[0], ms)  # so that every job finds the disk's cache warm
    measured = np.array([[cost(job, ms) for job in jobs] for _ in range(rounds)])
    return *np.median(measured[..., 0], axis=0), *measured[..., 1].max(axis=0)


def beside_wvrgcal(folder, names, rounds):
    yield "case | GB | wvrgcal s | read / wvrgcal | ours / wvrgcal | ours / first case | wvrgcal MB | our MB"
    yield " | ".join(["---"] * 8)
    first_s = None
    for name in names:
        ms = prepared(folder, name)
        read, theirs, ours, _, their_mb, our_mb = costs(ms, ["wvr", "wvrgcal", "atipscal"], rounds)
        first_s, gigabytes = first_s or ours, sum(file.stat().st_size for file in ms.iterdir()) / 1e9
        ratios = f"{read / theirs:.2f} | {ours / theirs:.2f} | {ours / first_s:.1f}"
        yield f"{name} | {gigabytes:.1f} | {theirs:.1f} | {ratios} | {their_mb:.0f} | {our_mb:.0f}"


def beside_reading(folder, names, rounds):
    yield "case | read s | ours s | ours / read | read MB | our MB"
    yield " | ".join(["---"] * 6)
    for name in names:
        reading = "wvr" if name in CORRELATORS else CASES[name].carrier
        read, ours, read_mb, our_mb = costs(prepared(folder, name), [reading, "atipscal"], rounds)
        yield f"{name} | {read:.1f} | {ours:.1f} | {ours / read:.2f} | {read_mb:.0f} | {our_mb:.0f}"


def beside_applycal(folder, names, rounds):
    yield "case | applycal s | ours s | ours / applycal | our MB"
    yield " | ".join(["---"] * 5)
    for name in names:
        ours, applycal, our_mb, _ = costs(restored(folder, name), ["applyto", "applycal"], rounds)
        yield f"{name} | {applycal:.1f} | {ours:.1f} | {ours / applycal:.2f} | {our_mb:.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    tables = {beside_wvrgcal: RADIOMETERS, beside_reading: BULKY | CORRELATORS, beside_applycal: RESTORED}
    for table, cases in tables.items():
        if names := [name for name in arguments.cases or CASES if name in cases]:
            for line in table(arguments.folder.resolve(), names, arguments.rounds):
                print(f"| {line} |", flush=True)
            print()


if __name__ == "__main__":
    main()
