"""An IEC 60870-5-104 server. All but `points` needs the `iec104` extra."""
