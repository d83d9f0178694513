"""The service: the control loop, the devices it reads and commands, and its state on disk."""
