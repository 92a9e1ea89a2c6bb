"""What has become of a source since it was recorded. Start at judge.py."""
