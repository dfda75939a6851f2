"""The asyncio shell: sockets, timers, disk, config, metrics and systemd."""
