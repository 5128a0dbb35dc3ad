"""Private: the ways in from outside Python, and the way out to R."""
