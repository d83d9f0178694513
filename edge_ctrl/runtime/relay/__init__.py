"""The relay, which puts local Modbus devices on an MQTT broker."""
