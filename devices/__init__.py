"""Meters and hubs: the protocols, our drivers for them, and an emulator of the other end."""

import old_names

old_names.install()
