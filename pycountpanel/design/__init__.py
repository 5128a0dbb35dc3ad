"""Private: a formula becomes regressors and instruments on those rows."""
