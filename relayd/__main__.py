"""Run the command line as `python -m relayd`."""

from relayd.cli import main

main()
