"""Draw the README's picture from a simulated observation: `python docs/picture.py`."""

import sys
import tempfile
from pathlib import Path

from atipscal.casa.startup import keep_log_in

RADIUS_M = 200.0  # the middle array of the paper's final test

with tempfile.TemporaryDirectory() as scratch:
    keep_log_in(Path(scratch))
    from atipscal.experiments import imaging, plots

    track = imaging.observe(RADIUS_M, Path(scratch), cases=("without", "optimal"))
plots.before_and_after(track).savefig(sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "images/result.png")
