"""Writing to the inverters: what is in force, when a write is due, and releasing."""
