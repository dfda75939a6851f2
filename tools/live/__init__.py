"""The yardstick for live traffic: what a tunnel delivers in time, and what that costs."""
