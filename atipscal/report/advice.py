"""The first screen's words: what to do, what it should gain, what to heed, and the calls that do it."""

from dataclasses import dataclass

from .content import Result, Subject
from .gain import Gain, check_of, leading_gain
from .markup import bullets, code, element, section

SIMULATED = "The method has so far been shown on simulated data only, not on a real sky's correlated data."
_BY_VERDICT = {
    "better": ("Apply this table.", "good"),
    "worse": ("Do not apply this table.", "bad"),
    "same": ("This table is not worth applying.", "neutral"),
    "unknown": ("These data cannot judge this table.", "neutral"),
}
_AGAINST_OTHER = _BY_VERDICT | {
    "better": ("Use this table, not the other.", "good"),
    "worse": ("Use the other table.", "bad"),
    "same": ("Neither table is clearly better.", "neutral"),
}


@dataclass(frozen=True)
class Recommendation:
    headline: str
    style: str  # good, bad or neutral
    why: str = ""  # empty where the gain says it


def recommend(subject: Subject) -> Recommendation:
    task, compared = subject.task, subject.compared
    if task is None or not subject.from_main_task:
        assert compared is not None
        headline, style = (_AGAINST_OTHER if subject.parameters["against"] else _BY_VERDICT)[compared["verdict"]]
        return Recommendation(headline, style, "" if compared["helps"] else compared["reason"])
    if not task["applied"]:
        headline = "Keep the data as delivered." if subject.on_split else "Calibrate without this table."
        return Recommendation(headline, "bad", task["reason"])
    if compared is not None and compared["verdict"] == "worse":
        why = f"atipscal expected it to help, but the data say otherwise. {compared['reason']}"
        return Recommendation(*_BY_VERDICT["worse"], why)
    if _needs_applyto(subject):
        why = "The figures below are for a calibration from the start, and say nothing of the one that was delivered."
        return Recommendation(
            "This set is calibrated already: run again with applyto, or calibrate it anew.", "bad", why
        )
    if (delivered := task.get("delivered")) is None:
        return Recommendation(*_BY_VERDICT["better"])
    if delivered["worth_imaging"]:
        return Recommendation("Apply this table, and image again.", "good")
    why = "The gain is small. The table still helps an image that is limited by dynamic range."
    if delivered.get("gain_shown") is False:
        why = task["reason"]
    return Recommendation("Keep the data as delivered: imaging again is not worth it.", "neutral", why)


def _needs_applyto(subject: Subject) -> bool:
    """Whether the main task was given a calibrated set alone."""
    calibrated = subject.task is not None and bool(subject.task.get("calibrated"))
    return calibrated and subject.from_main_task and not subject.on_split


def first_screen(subject: Subject) -> str:
    """All but its plot."""
    recommendation = recommend(subject)
    gain = leading_gain(subject)
    results = [result for result in (subject.task, subject.compared) if result is not None]
    warnings = dict.fromkeys(sentence for result in results for sentence in result.get("warnings", []))
    commands_title = "Next, in CASA" if recommendation.style == "good" else "To apply it all the same"
    if _needs_applyto(subject):
        gain = None
        commands_title = "Or, to calibrate anew with this table"
    return "".join(
        [
            element("h1", recommendation.headline, recommendation.style),
            element("p", recommendation.why) if recommendation.why else "",
            _gain(subject, gain) if gain else "",
            section("Warnings", bullets(warnings, "problem")),
            section(commands_title, code(_commands(subject))),
        ]
    )


def _gain(subject: Subject, gain: Gain) -> str:
    rms_without, rms_with = gain.rms_deg
    peak_without, peak_with = gain.peak
    how = "Predicted for" if gain.predicted else "Measured on"
    sentence = f"{how} {gain.sources} {gain.frequency}, {' and '.join(subject.cases)}."
    if gain.predicted and (check := check_of(subject)):
        sentence += f" {check.sentence}"
    figures = {
        "phase rms": f"{rms_without:.1f}° → {rms_with:.1f}°",
        "of a point source's peak flux": f"{peak_without:.1%} → {peak_with:.1%}",
    }
    cards = "".join(f"<p>{element('strong', value)}{element('span', name)}</p>" for name, value in figures.items())
    return f'<div class="gain">{cards}</div>{element("p", sentence)}'


def _commands(subject: Subject) -> list[str]:
    """A stored result's commands name the files of its own call, so they serve only a comparison of those."""
    if subject.task is None:
        return []
    if not subject.from_main_task:
        stored = subject.task["parameters"]
        same_files = all(stored.get(name, "") == subject.parameters[name] for name in ("vis", "caltable", "applyto"))
        if not (same_files and subject.compared and subject.compared["helps"]):
            return []
    return subject.task.get("commands", [])


def how_to_check(subject: Subject) -> str:
    """The method's standing, and how to test it on this set. Empty for another program's table, or one of ones."""
    if subject.task is None or not subject.task["applied"]:
        return ""
    if subject.compared is not None and subject.compared["check"] is not None:
        proof = "The proof for this set is the source measured below; imaging with and without the table is another."
        return element("p", f"{SIMULATED} {proof}", "note")
    advice = "To check it on this set, image with and without the table, or measure a bright, compact field:"
    return element("p", f"{SIMULATED} {advice}", "note") + code([_check_command(subject.parameters, subject.targets)])


def _check_command(parameters: Result, targets: list[str]) -> str:
    arguments = {name: parameters[name] for name in ("vis", "caltable", "applyto", "calfield") if parameters.get(name)}
    if parameters.get("applyto"):
        arguments.pop("calfield", None)  # it names fields of `vis`
    else:
        arguments["checkfield"] = targets[0] if targets else "FIELD"
    return f"atipscompare({', '.join(f'{name}={value!r}' for name, value in arguments.items())})"
