"""`relayd relay`."""

from relayd.cli.roles import role_command

command = role_command("relay", "Recode and forward. Return traffic goes back the way it came.")
