"""Coverage of intervals, and size and power of tests."""
