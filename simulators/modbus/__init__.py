"""The server side of Modbus: TCP, RTU over TCP, and RTU on a pseudo-terminal."""
