"""The warnings of `edge-ctrl check`."""
