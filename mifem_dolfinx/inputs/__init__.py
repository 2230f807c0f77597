"""The random coefficient on a given domain: its modes, checks and a priori error estimates."""
