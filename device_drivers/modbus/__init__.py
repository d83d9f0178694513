"""Modbus: the link to an endpoint, and the SunSpec and register-map drivers on it."""
