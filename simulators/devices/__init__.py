"""Inverters and meters as a client meets them: commands, timers, readings and faults, in no protocol."""
