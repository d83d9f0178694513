"""Step 5: once a lag, learn from how the feeder has answered."""
