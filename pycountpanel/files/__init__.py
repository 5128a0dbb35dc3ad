"""Private: table readers."""
