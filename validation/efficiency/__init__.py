"""How precise our own estimators are, beside those of the papers."""
