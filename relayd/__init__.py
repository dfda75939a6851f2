"""Carry files and live UDP traffic over a chain of lossy links.

The public Python API is `relayd.planning.__all__`. Every other module is internal.
"""

__version__ = "0.2.0"
