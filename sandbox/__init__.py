"""A world to run in: a test SMKI, emulated homes, an embedded Temporal, rehearsals and audits."""

import old_names

old_names.install()
