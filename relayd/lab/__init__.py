"""Experiments: the simulator, a lossy link, the demo and plots."""
