"""A QEMU guest with real systemd and netem, in which the install page is followed and checked."""
