"""Run the task in a process of its own, here or on a dask cluster, so that a crash inside CASA costs one set only."""

import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import AtipscalError
from .exit_codes import Exit

USUAL_JOBS = 4  # beyond this the disk is the limit, and each process may take a gigabyte


@contextmanager
def pool(jobs: int, scheduler: str) -> Iterator[Executor]:
    """`jobs` local processes at a time (0 to choose), or the cluster at the address `scheduler`."""
    if jobs < 0 or (jobs and scheduler):
        raise AtipscalError("jobs is a positive number of local processes, and does not go with scheduler.")
    if scheduler:
        with _client(scheduler) as client:
            yield client.get_executor(pure=False)
        return
    threads = ThreadPoolExecutor(jobs or min(USUAL_JOBS, os.cpu_count() or 1))
    try:
        yield threads
    finally:
        threads.shutdown(cancel_futures=True)


def _client(scheduler: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError as error:
        raise AtipscalError("scheduler needs dask. In atipscal's checkout, run: pip install '.[cluster]'") from error
    try:
        get_address_host_port(scheduler)  # a Client given a malformed address hangs as it closes
    except ValueError as error:
        raise AtipscalError(f"scheduler={scheduler!r} is not an address like tcp://HOST:PORT: {error}.") from error
    try:
        return Client(scheduler, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise AtipscalError(f"scheduler: cannot reach {scheduler!r}: {error}") from error


def run_set(values: dict[str, Any], logs: str) -> dict[str, Any]:
    """The outcome of `atipscal run` with these parameters. It works in `logs`, where CASA then drops its log."""
    Path(logs).mkdir(parents=True, exist_ok=True)
    errors = Path(logs, "stderr.txt")
    command = [sys.executable, "-m", "atipscal", "run", "--json", *_arguments(values)]
    with errors.open("wb") as stderr:
        ended = subprocess.run(
            command, cwd=logs, env=_environment(), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=stderr
        )
    if ended.returncode == Exit.REFUSED:
        return {"outcome": "refused", "reason": json.loads(ended.stdout)["error"]}
    if ended.returncode in (Exit.APPLIED, Exit.DECLINED):
        result = json.loads(ended.stdout)
        outcome = "applied" if result["applied"] else "declined"
        return {"outcome": outcome} | {key: result[key] for key in ("reason", "powersource", "improvement")}
    cause = signal.strsignal(-ended.returncode) if ended.returncode < 0 else f"exit code {ended.returncode}"
    return {"outcome": "failed", "reason": f"The process ended early ({cause}). Its messages are in {errors}."}


def outcome_of(future: Future[dict[str, Any]]) -> dict[str, Any]:
    try:
        return future.result()
    except Exception as error:  # a lost worker, a full disk: whatever it is, the other sets go on
        return {"outcome": "failed", "reason": f"The process could not be run: {error!r}"}


def _arguments(values: dict[str, Any]) -> list[str]:
    options = dict(values)
    places = [options.pop("vis"), options.pop("caltable")]
    flags = [
        f"--{'' if value else 'no-'}{name}" if isinstance(value, bool) else f"--{name}={value}"
        for name, value in options.items()
    ]
    return [*flags, "--", *places]


def _environment() -> dict[str, str]:
    """One thread each, as the processes fill the cores; and this copy of atipscal, wherever it was imported from."""
    places = [os.path.abspath(place) for place in os.environ.get("PYTHONPATH", "").split(os.pathsep) if place]
    python_path = os.pathsep.join([*places, str(Path(__file__).parents[2])])
    return {"OMP_NUM_THREADS": "1", **os.environ, "PYTHONPATH": python_path}
