"""Exit codes. Scripts depend on them, so they never change."""

from mojette_ecc.reports.summary import Summary

DONE, REPAIRABLE, USAGE, LOST, IO, INTERNAL = range(6)

BY_KIND = {"lost": LOST, "io": IO, "usage": USAGE}


def for_summary(summary: Summary) -> int:
    """Lost data outranks a failure to read or write, and that outranks a refusal."""
    kinds = {failure.kind for failure in summary.failures} | {summary.status}
    otherwise = REPAIRABLE if summary.counts.get("changed") else DONE
    return next((code for kind, code in BY_KIND.items() if kind in kinds), otherwise)
