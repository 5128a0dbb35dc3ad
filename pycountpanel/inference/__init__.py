"""Private: covariances, tests, confidence sets and the bootstrap."""
