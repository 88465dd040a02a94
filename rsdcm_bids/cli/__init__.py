"""Argument parsing and exit codes. Private: use the commands."""
