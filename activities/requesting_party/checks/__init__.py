"""The checks on a home, from its row in an authorisation to the moment of its cutover."""
