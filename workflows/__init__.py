"""Orchestration: order, timers and compensation. Nothing here does I/O."""

import old_names

old_names.install()
