"""Lets a `Summary` or a `Failure` that version 1.0 pickled be loaded."""

from mojette_ecc.reports.summary import Failure, Summary

__all__ = ["Failure", "Summary"]
