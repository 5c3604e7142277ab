import numpy as np
import pytest

from atipscal.report.advice import recommend
from atipscal.report.content import Subject
from atipscal.report.gain import Check


@pytest.mark.parametrize(
    ("measured", "words"),
    [
        ((30, 10), "agrees"),
        ((30, 16), "worse with the table than predicted"),
        ((15, 10), "less to gain"),
        ((50, 10), "gains more"),
    ],
)
def test_a_measurement_is_set_against_the_prediction_with_its_noise(measured, words):
    assert words in Check("CHECK", np.array(measured), predicted_deg=np.array([29, 6]), noise_deg=8).sentence


def test_a_calibrated_set_is_sent_to_applyto_and_a_small_gain_is_not_worth_imaging(awkward):
    def headline(applyto, **changes):
        task = awkward[0] | {"calibrated": "CORRECTED_DATA"} | changes
        return recommend(Subject("obs.ms", "atipscal", {"applyto": applyto}, task)).headline

    assert "run again with applyto" in headline("")
    assert "image again" in headline("split.ms", delivered={"worth_imaging": True})
    assert "not worth it" in headline("split.ms", delivered={"worth_imaging": False})


def test_measured_harm_overrules_the_prediction(awkward):
    task = awkward[0]
    compared = {"verdict": "worse", "reason": "It doubles the rms."}
    advice = recommend(Subject("obs.ms", "atipscal", task["parameters"], task, compared))
    assert advice.headline == "Do not apply this table." and advice.why.endswith("It doubles the rms.")
