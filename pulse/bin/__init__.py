"""The commands: each adds its arguments to a parser, then calls the library and reports."""
