"""Delete what the user has asked to give up: --prune and forget."""
