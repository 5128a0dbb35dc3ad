"""Private: the model classes, which `pycountpanel` exports."""
