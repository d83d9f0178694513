"""Inverters and meters with their makers' own registers, built from public descriptions of them."""
