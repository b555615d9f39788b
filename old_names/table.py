"""Where each released module or name is now. A key is `module` or `module:name`, and so is its value.

A name that is not listed kept its name, and moved with its module. Add a row whenever a released name moves or
changes, and never remove one: `tests/test_old_names.py` checks every name of each release.
"""

OLD_NAMES = {}
