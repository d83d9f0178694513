"""`verify`: a step test of each inverter."""
