"""Writes a site file from a list of addresses, or adds to one."""
