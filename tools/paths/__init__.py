"""The yardstick for rate control: how much of a path's capacity a file gets."""
