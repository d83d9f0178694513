"""Inverters and meters that publish to an MQTT broker."""
