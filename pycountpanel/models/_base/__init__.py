"""What the models share: `Model`, and the classes that add a kind of fit or of mean to it."""
