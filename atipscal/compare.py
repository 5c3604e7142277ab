"""The second task, and the report that either task writes."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from . import evidence, findings, output
from .casa import caltable as tables
from .casa import executions, log, visibilities
from .casa.observation import open_observation
from .comparison import Comparison
from .errors import AtipscalError
from .job import Job
from .parameters import ATIPSCOMPARE, as_path
from .report import page


@ATIPSCOMPARE.describe
def atipscompare(
    vis: str | os.PathLike[str] = "", caltable: str | os.PathLike[str] = "", **options: Any
) -> dict[str, Any]:
    values = ATIPSCOMPARE.check({"vis": vis, "caltable": caltable, **options})
    inputs, report = [as_path(values["vis"]), as_path(values["caltable"])], values["report"]
    if report:
        output.check_place(as_path(report), "report", inputs, values["overwrite"], output.HTML)
    with log.task("atipscompare") as assumptions, open_observation(inputs[0]) as observation:
        log.info(ATIPSCOMPARE.call(values))
        channels = observation.select_windows(values["spw"])
        visibilities.check_column(observation, values["datacolumn"])
        parts = executions.split(observation, values["calfield"], np.array([]))
        stored = tables.read(inputs[1], observation, "caltable")
        comparison = Comparison(observation, parts, stored, channels, values["datacolumn"], values["checkfield"])
        result = findings.build(comparison, values, assumptions)
        if report:
            output.write_text(as_path(report), _page(comparison, result), values["overwrite"])
        verdict, *details = findings.describe(result)
        (log.info if result["helps"] else log.warn)(verdict)
        log.info("\n".join(details))
    return result


def _page(comparison: Comparison, result: dict[str, Any]) -> str:
    log.progress("drawing the report")
    observation, stored = comparison.observation, comparison.stored
    content = evidence.gather(observation, comparison.executions[0][0], stored, comparison.example)
    return page.for_comparison(observation.path.name, result, stored.result, content)


def page_for_task(job: Job, draft_table_path: Path) -> str:
    """The report on the table that `job` has just written. What cannot be measured or drawn is left out."""
    observation, values = job.observation, job.values
    stored = tables.read(draft_table_path, observation, "caltable")
    task = stored.result
    assert task is not None  # the table is signed off before its report is made
    try:
        compared, example, missing = None, None, ""
        try:
            comparison = Comparison(observation, job.executions, stored, job.channels, values["datacolumn"])
            compared, example = findings.build(comparison, {}, []), comparison.example
        except AtipscalError as why:
            missing = f"The table could not be compared with calibrator-only calibration. {why}"
        log.progress("drawing the report")
        content = evidence.gather(observation, job.executions[0], stored, example, job)
        return page.for_task(observation.path.name, task, compared, content, missing)
    except Exception as error:  # the table is sound, and must not be lost for a picture
        log.warn(f"The report has no plots: {error!r}")
        return page.for_task(observation.path.name, task, None, None, f"The plots could not be made: {error!r}")
