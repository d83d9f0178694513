"""What the service is doing now, as JSON, as metrics and on a terminal."""
