"""The feeder: its data, its loads and sun, and its power flow."""
