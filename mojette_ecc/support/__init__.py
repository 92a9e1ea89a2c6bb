"""Small things that every layer needs, and that know nothing of the code."""
