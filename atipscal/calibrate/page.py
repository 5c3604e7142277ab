"""The main task's report, which holds a comparison of its table."""

from pathlib import Path

from ..casa import caltable as tables
from ..casa import log
from ..compare import plotted
from ..compare.measure import Comparison
from ..compare.result import build
from ..errors import AtipscalError
from ..inputs import Inputs
from ..report.page import for_task


def page(inputs: Inputs, draft_table_path: Path) -> str:
    """The report on the table that `inputs` has just written. What cannot be measured or drawn is left out."""
    observation = inputs.observation
    stored = tables.read(draft_table_path, observation, "caltable")
    task = stored.result
    assert task is not None  # the table is signed off before its report is made
    try:
        compared, example, missing = None, None, ""
        try:
            comparison = Comparison(observation, inputs.executions, stored, inputs.channels, inputs.options.datacolumn)
            compared, example = build(comparison, {}, []), comparison.example
        except AtipscalError as why:
            missing = f"The table could not be compared with calibrator-only calibration. {why}"
        log.progress("drawing the report")
        content = plotted.gather(observation, inputs.executions[0], stored, example, inputs)
        return for_task(observation.path.name, task, compared, content, missing)
    except Exception as error:  # the table is sound, and must not be lost for a picture
        log.warn(f"The report has no plots: {error!r}")
        return for_task(observation.path.name, task, None, None, f"The plots could not be made: {error!r}")
