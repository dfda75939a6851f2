"""`relayd exit`."""

from relayd.cli.roles import role_command

command = role_command("exit", "Hand a tunnel's datagrams to the real server, and carry its replies back.")
