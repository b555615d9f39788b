"""SMKI certificates, signatures, key wrapping and key custody."""

import old_names

old_names.install()
