"""What each thing that a call does to its process gains: `python -m tests.benchmarks.process FOLDER [REPEATS]`."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from atipscal.simulate import RECIPES, simulate

SCENE = replace(RECIPES["wvr"], antennas=40, cycles=10, channels=16)
WITHOUT = {
    "nothing": "",
    "the BLAS limit": "entry.threadpool_limits = lambda *_: contextlib.nullcontext()",
    "reusing freed memory": "entry.reuse_freed_memory = lambda: None",
}
CALL = """
import contextlib, time
from atipscal import atipscal
from atipscal.inputs import entry
{change}
def spent():
    return time.perf_counter(), time.process_time()
before = spent()
atipscal("obs.ms", "obs.atips", overwrite=True)
print(*(after - start for after, start in zip(spent(), before)))
"""


def measure(folder, change):
    """Seconds and CPU seconds of one call, in a new process with BLAS's own choice of threads."""
    variables = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", CALL.format(change=change)]
    ended = subprocess.run(command, cwd=folder, env=variables, capture_output=True, check=True)
    return [float(word) for word in ended.stdout.split()[-2:]]


def main(folder, repeats=3):
    folder = Path(folder).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "obs.ms").exists():
        simulate(SCENE, folder / "obs.ms")
    figures = [[measure(folder, change) for change in WITHOUT.values()] for _ in range(int(repeats))]
    print("| without | seconds | CPU seconds |\n|---|---|---|")
    for name, (seconds, cpu_seconds) in zip(WITHOUT, np.min(figures, axis=0)):
        print(f"| {name} | {seconds:.1f} | {cpu_seconds:.1f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
