"""Step 2: estimate what the inverters are doing, and where each constrained quantity is heading."""
