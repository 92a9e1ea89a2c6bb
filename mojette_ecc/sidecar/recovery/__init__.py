"""From damaged files and their line sums to sectors that are proved right. Nothing is written."""
