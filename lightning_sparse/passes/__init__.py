"""Extra passes over the training data, which the run itself cannot notice."""
