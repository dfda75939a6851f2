"""C extensions. They move bytes and make no decisions."""
