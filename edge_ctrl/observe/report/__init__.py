"""What happened in a period, as figures and as a page."""
