"""Orders: limits on the site's production or export that come from outside, and lapse."""
