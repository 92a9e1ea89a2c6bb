"""Repair the shards in places. Start at verb.py."""
