"""The cross-language validation suite."""
