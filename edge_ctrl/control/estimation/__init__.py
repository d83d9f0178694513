"""Steps 2 and 5: estimate where the feeder is heading, and learn from what it then does."""
