"""What the service did and why: alarms, history, metrics, the status page and reports."""
