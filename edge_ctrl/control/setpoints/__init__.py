"""Step 4: turn the targets into setpoints that an inverter may be sent."""
