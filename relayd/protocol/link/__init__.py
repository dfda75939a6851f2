"""One neighbour: its sessions, path measurement, congestion controller and pacer."""
