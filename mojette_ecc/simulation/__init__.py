"""How often a cluster loses data: in closed form, and by discrete-event simulation."""

from mojette_ecc.simulation.closed_form import Durability, durability
from mojette_ecc.simulation.intervals import Estimate
from mojette_ecc.simulation.report import html_report
from mojette_ecc.simulation.results import Results, SchemeResult
from mojette_ecc.simulation.runner import simulate

__all__ = [
    "Durability",
    "Estimate",
    "Results",
    "SchemeResult",
    "durability",
    "html_report",
    "simulate",
]
