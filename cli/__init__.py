"""The `smets1` command. Each command imports what it needs when it runs, so that the others start quickly."""

import old_names

old_names.install()
