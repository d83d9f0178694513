"""Commands that need no real device."""
