"""Compiling each module of `workflows/` once, for Temporal's sandbox to import afresh for every run.

Otherwise each run would read the files again, and compile them too where Python keeps no bytecode. A worker whose files
were upgraded under it would then run new workflows against the old activities and schemas that it has in memory.
"""

import sys
from collections.abc import Sequence
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from types import CodeType, ModuleType

from temporalio import workflow


def install() -> None:
    """Have Python's import system ask here for the modules of `workflows/`, just before it would look on the disk."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _FINDER)


class _SandboxFinder:
    """Finds a module of `workflows/` for the sandbox, and leaves every other import to Python's own finders."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not (path and name.startswith("workflows.") and workflow.unsafe.in_sandbox()):
            return None
        loader = _loader_of(name, tuple(path))
        return spec_from_file_location(name, loader.path, loader=loader) if loader else None


class _RememberingLoader(SourceFileLoader):
    """Reads and compiles its module when it is made, and gives the same code ever after."""

    def __init__(self, name: str, path: str) -> None:
        super().__init__(name, path)
        self._code = super().get_code(name)

    def get_code(self, fullname: str) -> CodeType | None:
        return self._code


@cache
def _loader_of(name: str, path: tuple[str, ...]) -> _RememberingLoader | None:
    """Return the one loader of this module, or None if there is no such source file."""
    spec = PathFinder.find_spec(name, path)
    return _RememberingLoader(name, spec.origin) if spec and spec.origin else None


_FINDER = _SandboxFinder()
