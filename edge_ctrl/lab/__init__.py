"""Demo, bench and study: the only code that imports the simulators."""
