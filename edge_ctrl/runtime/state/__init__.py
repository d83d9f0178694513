"""What a site keeps on disk: its lock, journal, release latch and run record."""
