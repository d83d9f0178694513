"""What the witness requires of each command, of each inverter at any time, and at the end."""
