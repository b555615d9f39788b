"""Each party's tables, the reference data, and the exchange of files."""

import old_names

old_names.install()
