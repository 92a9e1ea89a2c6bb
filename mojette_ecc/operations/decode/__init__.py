"""Restore a file or a tree from its shards."""
