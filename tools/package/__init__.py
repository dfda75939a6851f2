"""The Debian package that `make dist` builds from the wheel."""
