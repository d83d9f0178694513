"""The keys and map files that say how to reach a device."""
