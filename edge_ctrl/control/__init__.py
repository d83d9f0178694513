"""The controller, as pure functions without I/O, a clock or logging. Start reading at controller.py."""
