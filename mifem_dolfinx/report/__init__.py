"""The result, and how it and the progress towards it are shown."""
