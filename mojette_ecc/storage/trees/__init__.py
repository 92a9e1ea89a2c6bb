"""Whole folder trees: one set for each file, and a manifest that is itself a set."""
