"""The command line, which alone assembles the parts."""
