"""The main task."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from . import output, results
from .casa import caltable as tables
from .casa import log
from .casa.observation import open_observation
from .errors import AtipscalError
from .job import Job
from .parameters import ATIPSCAL, as_path, check_atipscal
from .results import Outcome
from .solve.timing import path_at

INPUTS = ("vis", "powerfile", "detector", "phasetable")


@ATIPSCAL.describe
def atipscal(vis: str | os.PathLike[str] = "", caltable: str | os.PathLike[str] = "", **options: Any) -> dict[str, Any]:
    values = check_atipscal({"vis": vis, "caltable": caltable, **options})
    inputs, overwrite = [as_path(values[name]) for name in INPUTS if values[name]], values["overwrite"]
    table, report = as_path(values["caltable"]), as_path(values["report"]) if values["report"] else None
    output.check_place(table, "caltable", inputs, overwrite)
    if report:
        output.check_place(report, "report", [*inputs, table], overwrite, output.HTML)
    with log.task("atipscal") as assumptions, open_observation(inputs[0]) as observation, ExitStack() as outputs:
        log.info(ATIPSCAL.call(values))
        job = Job(observation, values)
        outcomes = [job.correct(execution) for execution in job.executions]
        if not any(outcome.powersource for outcome in outcomes):
            raise AtipscalError(
                f"In {observation.path} {outcomes[0].correction.reason}. If it is elsewhere, name it with powercolumn "
                "or powerfile."
            )
        result = results.build(outcomes, observation.antennas.names, values, assumptions)
        draft = outputs.enter_context(output.staged(table, overwrite))
        _write(draft, job, outcomes)
        tables.sign_off(draft, ATIPSCAL.call(values), result)
        if report:
            from .compare import page_for_task

            outputs.enter_context(output.staged(report, overwrite)).write_text(page_for_task(job, draft), "utf-8")
        verdict, *details = results.describe(result)
        (log.info if result["applied"] else log.warn)(verdict)
        log.info("\n".join(details))
    return result


def _write(path: Path, job: Job, outcomes: list[Outcome]) -> None:
    """Excess path becomes a phase here, window by window."""
    observation, antennas = job.observation, len(job.observation.antennas.names)
    log.progress("writing the table")
    output.check_room(path, 2**22)
    tables.create(path, observation)
    for execution, outcome in zip(job.executions, outcomes):
        runs, correction, known = execution.runs[job.selected(execution)], outcome.correction, {}
        window_of = observation.window_of(runs.description)
        for window in np.unique(window_of):
            own, index = runs[window_of == window], np.flatnonzero(outcome.windows.ids == window)
            if not (correction.applied and (~own.auto).any() and correction.window_factor[index[0]]):
                own = tables.scan_ends(own)  # all ones, so two solutions a scan say it all
                phase = np.zeros((len(own), antennas))
            else:
                dump_s = observation.index.dump_s[int(own.description[~own.auto][0])]
                own = tables.stamps(own[~own.auto], dump_s)
                if (key := (own.time_s.tobytes(), dump_s)) not in known:
                    known = {key: path_at(correction, execution.schedule, own.time_s, dump_s)}
                phase = known[key] * (outcome.windows.rad_per_m * correction.window_factor)[index[0]]
            output.check_room(path, phase.size * tables.BYTES_PER_ROW)
            tables.append(path, int(window), own, phase)
