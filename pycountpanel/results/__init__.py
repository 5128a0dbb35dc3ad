"""Private: the result, and how it is shown and stored."""
