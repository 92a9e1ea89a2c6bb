"""The one way in which stored or user data is removed, replaced or cut. Start at rules.py."""
