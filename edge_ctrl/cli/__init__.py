"""The command line. It is the only package that puts all the others together."""
