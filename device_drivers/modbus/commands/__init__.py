"""Writes setpoints and settings to a Modbus inverter."""
