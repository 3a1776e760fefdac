"""Audio files: finding, reading, repairing and writing them, with their metadata."""
