"""Step 1: decide which readings to believe, and which inverters can be steered."""
