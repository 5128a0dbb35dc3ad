"""Private: a table and options become the rows to fit."""
