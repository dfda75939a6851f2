"""`relayd receive`."""

from relayd.cli.roles import role_command

command = role_command(
    "receive",
    "Store files under their own names. A different file with the same name is kept too, as NAME.1.",
)
