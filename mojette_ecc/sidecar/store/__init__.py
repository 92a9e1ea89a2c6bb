"""A side-car on disk: its index, and the file of each group. Start at store.py."""
