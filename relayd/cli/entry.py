"""`relayd entry`."""

from relayd.cli.roles import role_command

command = role_command("entry", "Take an application's UDP datagrams into the chain.")
