"""`pulse.train`: the pipeline in a child process, so that the caller is left as it was."""
