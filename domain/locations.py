"""Where state goes when nobody says. It stands alone so that `smets1 --help` need import nothing heavy."""

from pathlib import Path

DEFAULT_HOME = Path(".smets1")
