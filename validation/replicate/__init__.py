"""The papers' Monte Carlo tables, recomputed."""
