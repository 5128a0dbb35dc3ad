"""Private: GMM, GEL and ML. They see a moment set or a likelihood, and know no model."""
