"""A simulated feeder and its inverters. Shares no code with the drivers or the controller."""
