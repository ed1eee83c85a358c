"""Simulated studies with known parameters, and a runner for simulation experiments."""

from meenvelope.simulation.generator import simulate
from meenvelope.simulation.presets import accord_like, paper_illustration, paper_simulation, simulate_wide
from meenvelope.simulation.runner import run_study
from meenvelope.simulation.truth import Truth

__all__ = ["Truth", "accord_like", "paper_illustration", "paper_simulation", "run_study", "simulate", "simulate_wide"]
