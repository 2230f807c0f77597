"""The random coefficient on a given domain: its modes, its checks, and a look ahead at both."""
