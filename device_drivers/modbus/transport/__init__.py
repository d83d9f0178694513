"""Carries requests to a unit over TCP or a serial line."""
