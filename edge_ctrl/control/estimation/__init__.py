"""Step 2: estimate where the feeder is heading."""
