"""What the main task adds on request: a measured source, the report and the plots."""

from contextlib import ExitStack
from pathlib import Path

from ..casa.observation import Observation
from ..files import output
from ..inputs.gather import Inputs
from ..parameters.options import Options
from .result import Result
from .solve import Outcome


def check_places(options: Options, taken: list[Path]) -> None:
    """Refuse a `report` or `plotdir` that is not free. `taken` lists the call's inputs and its table."""
    if options.report or options.plotdir:
        from ..report import outputs

        outputs.check_places(options.report, options.plotdir, taken, options.overwrite)


def add(
    result: Result,
    inputs: Inputs,
    outcomes: list[Outcome],
    draft_table: Path,
    applied_to: Observation,
    stack: ExitStack,
) -> None:
    """Measure `checkfield` into the `result`, and stage the report and plots, to be put in place as `stack` ends."""
    options = inputs.options
    result["warnings"] += output.report_warnings(options.report)
    if options.report or options.plotdir or options.checkfield.strip():
        from . import page  # only now, as it loads the second task

        page.add(result, inputs, outcomes, draft_table, applied_to, stack)
