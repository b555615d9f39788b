"""Read-only checks of a device on the bench, which need no state folder and no Temporal."""
