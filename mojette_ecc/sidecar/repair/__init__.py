"""Verify and repair the files of a side-car. Start at run.py."""
