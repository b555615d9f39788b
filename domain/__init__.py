"""The nouns and rules of the migration. Pure: no I/O and no clock."""

import old_names

old_names.install()
