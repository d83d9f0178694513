"""The control law, as pure functions: no I/O, clock or logging."""
