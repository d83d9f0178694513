"""A SunSpec Modbus server that shows the whole site as one inverter."""
