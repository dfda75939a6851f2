"""The scoreboard: what relayd makes of a link, beside what the bare link does with the same traffic."""
