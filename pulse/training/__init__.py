"""One loop for every method; checkpoints; ranks."""
