"""A link's congestion controller. `controller.py` describes the design."""
