"""Bring a side-car up to date with its data. Start at run.py."""
