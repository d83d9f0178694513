"""Feeders in the form of OpenDSS scripts, which OpenDSS itself reads."""
