"""The default path of the state folder.

It has a module of its own so that `smets1 --help` need import nothing heavy.
"""

from pathlib import Path

DEFAULT_HOME = Path(".smets1")
