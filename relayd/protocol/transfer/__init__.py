"""Files: the sender, the receiver, and the blocks that they code."""
