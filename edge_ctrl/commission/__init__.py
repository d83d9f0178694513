"""From a list of addresses to a tuned site: scan, verify, identify and tune."""
