"""Private: the options of each model and of `fit`. They import no NumPy, so `--help` is quick."""
