"""The service: polling, the one gate that writes, and the watchdog."""
