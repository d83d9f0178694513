"""Commands that run a site, or look at one that runs."""
