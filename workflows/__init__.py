"""The workflows, which hold the order of steps, the timers and the compensation. Nothing here does I/O."""

import old_names

old_names.install()
