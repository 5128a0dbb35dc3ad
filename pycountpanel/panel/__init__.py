"""Private: a long table and a formula become aligned arrays."""
