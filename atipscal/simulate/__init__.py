"""Simulated observations, for the demo, tests and benchmarks. Only `RECIPES` and `simulate` are a stable interface."""

from pathlib import Path

from .dataset import write_ms
from .observe import Truth, observe
from .raw import RAW_RECIPES, Raw, simulate_raw
from .scene import BANDPASS, CHECK, FIELDS, PHASECAL, RECIPES, TARGET, Scene

__all__ = [
    "BANDPASS",
    "CHECK",
    "FIELDS",
    "PHASECAL",
    "RAW_RECIPES",
    "RECIPES",
    "TARGET",
    "Raw",
    "Scene",
    "Truth",
    "observe",
    "simulate",
    "simulate_raw",
]


def simulate(scene: Scene, path: Path) -> Truth:
    """Write the scene as a new Measurement Set."""
    truth = observe(scene)
    write_ms(truth, path)
    return truth
