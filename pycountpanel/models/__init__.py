"""Private: a base class, and a file or folder for each public model."""
