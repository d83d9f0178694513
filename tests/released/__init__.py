"""Pins what release 0.1.0 offers, so that a later version may add to it but never take from it.

`offered/` and `stored/` were written by that release, through `record.py`.
Never edit them to make a test pass.
"""
