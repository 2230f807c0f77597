"""Each command, which wires the other packages together for one job."""
