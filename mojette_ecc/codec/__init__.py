"""One stripe: its geometry, its symbols, and its recovery."""
