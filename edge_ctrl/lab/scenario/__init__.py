"""Scenario files, which describe a feeder and its day for a study or a bench."""
