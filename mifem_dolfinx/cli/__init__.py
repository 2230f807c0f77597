"""The command line: its arguments, its streams and its exit status."""
