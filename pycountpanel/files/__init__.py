"""Private: table readers and ExpEnd run files."""
