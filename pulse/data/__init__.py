"""From data directories to clips, features and training examples."""
