"""Lets a `Summary` or a `Failure` that release 1.1 pickled be loaded."""

from mojette_ecc.reports.summary import Failure, Summary

__all__ = ["Failure", "Summary"]
