"""The core of wire format 2: what Python decides, a few times a second, for the engine to carry out."""
