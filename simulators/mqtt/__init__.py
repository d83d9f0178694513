"""Inverters and meters that speak MQTT through a broker."""
