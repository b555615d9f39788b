"""Models, readers and writers of every file and message."""

import old_names

old_names.install()
