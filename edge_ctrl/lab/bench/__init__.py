"""The bench: simulated inverters and meters on real sockets."""
