"""Rewrite what places hold from its own shards, in another code or place. Start at verb.py."""
