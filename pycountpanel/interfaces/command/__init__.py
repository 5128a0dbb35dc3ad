"""Private: the parts of the `pycountpanel` command."""
