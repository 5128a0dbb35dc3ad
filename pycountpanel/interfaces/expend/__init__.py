"""Private: ExpEnd run files, from their text to the printed results."""
