"""Step 3: choose the next target of each actuator."""
