"""Start programs as a user would: in a home folder of their own, with no CASA settings from outside."""

import os
import subprocess
import sys
from pathlib import Path

import casadata

ROOT = Path(__file__).parents[1]
COMMAND = (sys.executable, "-m", "atipscal")
OFFLINE_CONFIG = f"measurespath = {casadata.datapath!r}\nmeasures_auto_update = data_auto_update = False\n"


def make_home(folder, **casa_files):
    """`config="..."` becomes .casa/config.py."""
    home = Path(folder, "home")
    home.mkdir()
    for name, text in casa_files.items():
        (home / ".casa").mkdir(exist_ok=True)
        (home / ".casa" / f"{name}.py").write_text(text)
    return home


def environment(home, **extra):
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("CASA", "XDG_", "MPL"))}
    return kept | {"HOME": str(home), "OMP_NUM_THREADS": "1", **extra}


def launch(*command, home, cwd=None, typed="", **variables):
    words, env = [str(word) for word in command], environment(home, **variables)
    return subprocess.run(words, env=env, cwd=cwd, input=typed, capture_output=True, text=True, timeout=900)
