"""`relayd receive`."""

from relayd.cli.roles import role_command

command = role_command(
    "receive",
    "Store files and folders under their names. The version that one displaces is kept, as NAME.~1~.",
)
