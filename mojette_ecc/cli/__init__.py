"""The `mojette` command: arguments, progress, reports and exit codes."""
