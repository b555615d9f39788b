"""The tables of each party's database."""
