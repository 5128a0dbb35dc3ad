"""Private: the Python end of the R package."""
