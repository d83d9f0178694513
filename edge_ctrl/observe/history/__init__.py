"""The history file: what was read, what was commanded and why."""
