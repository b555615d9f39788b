"""SMKI certificates, signatures, key wrapping and key custody."""
