"""Error correction for discrete tomography."""
