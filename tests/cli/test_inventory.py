"""`atipscal inspect`."""

import json

import pytest

from atipscal import atipscal, cli
from atipscal.cli.inventory import describe, inspect

from ..support import empty, fingerprint


def _calibrators(execution):
    return [field["name"] for field in execution["fields"] if field["calibrator"]]


@pytest.mark.parametrize("carrier", ["autocorr", "syscal"])
def test_it_names_what_the_task_then_uses(master, carrier):
    vis, truth = master("sample", carrier=carrier, absent=(2,))
    before = fingerprint(vis)
    result = inspect(vis)
    assert fingerprint(vis) == before
    (execution,) = result["executions"]
    assert execution["powersource"] == carrier == atipscal(vis, "t.atips")["powersource"]
    assert execution["antennas"] == truth.names
    assert execution["power"][carrier]["antennas"] == ["A00", "A01", "A03", "A04"]
    assert execution["power"][carrier]["cadence_s"] == pytest.approx(truth.scene.power_dump_s)
    assert execution["windows"] == [{"id": 0, "frequency_ghz": pytest.approx(90)}]
    assert execution["fields"][-1] == {"id": 2, "name": "TARGET", "scans": truth.scene.cycles, "calibrator": False}
    assert describe(result)[-1] == f"Would use {carrier}, fitted on BANDPASS, PHASECAL."


def test_no_power_is_an_answer_and_no_refusal(master, capfd):
    vis = master("sample", carrier="none")[0]
    assert cli.main(["inspect", str(vis), "--json"]) == 0
    result = json.loads(capfd.readouterr().out)
    (execution,) = result["executions"]
    assert (execution["powersource"], execution["power"]) == ("", {})
    assert list(execution["absent"]) == ["wvr", "sqld", "syspower", "autocorr", "syscal"]
    assert "There is no usable power" in describe(result)[-1]


def test_without_intents_it_asks_for_calfield_and_then_uses_it(observed, capfd):
    vis = observed("sample")[0]
    empty(vis / "STATE")
    assert cli.main(["inspect", str(vis)]) == 0
    assert "give --calfield" in capfd.readouterr().out
    assert _calibrators(inspect(vis, calfield="PHASECAL")["executions"][0]) == ["PHASECAL"]


@pytest.mark.parametrize(
    ("name", "carrier", "antennas", "calibrators"),
    [
        ("sza-tsys.ms", "syscal", 8, []),
        ("evla-syspower.ms", "syspower", 4, ["J0102+5824"]),
        ("alma-tsys.ms", "syscal", 13, ["J1423-7829"]),
        ("alma-nopower.ms", None, 2, []),
    ],
)
def test_real_sets(real, name, carrier, antennas, calibrators):
    result = inspect(real(name))
    (execution,) = json.loads(json.dumps(result, allow_nan=False))["executions"]
    assert carrier in execution["power"] if carrier else not execution["power"]
    assert len(execution["antennas"]) == antennas
    assert _calibrators(execution) == calibrators
    assert any(f"{antennas} antennas" in line for line in describe(result))
