"""Saves a device's registers and a short trace, so that the bench can serve them to someone without it."""
