"""Live traffic: the entry, the exit, and the source and sink that each has."""
