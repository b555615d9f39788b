"""The work of each party. Every activity can run twice, and reports a failed check as a result."""

import old_names

old_names.install()
