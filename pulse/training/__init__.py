"""One loop for every method: phases, gradients, checkpoints and validation."""
