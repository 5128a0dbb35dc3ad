"""Private: what every stored document shares."""
