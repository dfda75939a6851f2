"""`relayd receive`."""

from relayd.cli.roles import role_command

command = role_command(
    "receive",
    "Store files and folders under their names. A different file of the same name is kept too, as NAME.1.",
)
