"""Files, caches, the compiler and the process. Nothing here knows of the mathematics."""
