"""Devices without SunSpec, described by a register map."""
