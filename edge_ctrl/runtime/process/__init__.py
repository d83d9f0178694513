"""The service as a process: signals, reloads, restarts and watchdogs."""
