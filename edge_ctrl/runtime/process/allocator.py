"""Keeps the C library from holding on to memory that the service has freed."""

import ctypes

from edge_ctrl.textfile import MIB

# These are glibc's numbers for the settings of `mallopt`.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGE_BYTES = 2 * MIB


def keep_heap_small() -> None:
    """Call this before any thread starts. It does nothing under a C library without such settings."""
    if not (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        return
    # By default, arrays of up to 32 MiB move into the heap once one of that size has been freed. A model that
    # learns replaces its matrices in every lag, and the holes that they left there would stay resident.
    mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
    # Without this, the heap would shrink and grow again around each of the smaller arrays.
    mallopt(_M_TRIM_THRESHOLD, 2 * _LARGE_BYTES)
    # Python's threads take turns anyway, so a heap for each would only keep more freed memory.
    mallopt(_M_ARENA_MAX, 1)
