"""One adapter per peer. Each has `INSTALL`, its install command, and `available()`."""
