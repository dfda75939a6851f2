"""Fuzzers. A target is a function that makes up one case from a random generator, and raises on a fault."""
