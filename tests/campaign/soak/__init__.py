"""Long runs, in which nothing may keep growing."""
