"""Looking along a chain from its source: for `relayd trace`, and when the far end stops answering."""
