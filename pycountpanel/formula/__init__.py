"""Private: formula text, to checked expression trees. Nothing here sees the data."""
