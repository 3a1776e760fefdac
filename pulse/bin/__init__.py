"""One module a command: `add_arguments` parses, and `run` calls the library and reports."""
