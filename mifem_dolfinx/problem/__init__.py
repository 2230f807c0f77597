"""The problem as the user states it, in Python or in a problem file."""
