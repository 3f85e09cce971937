"""Names on the host: the `resolve` command, DNS, and telling systemd-resolved of that."""
