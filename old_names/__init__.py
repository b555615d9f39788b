"""Keeps every released import working, though its module has moved or its name has changed.

`table.py` says where each old name has gone. Nothing is imported until an old name is asked for, and the answer is
the same object as the new name gives. Our own code imports only by the new names.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pkgutil import resolve_name
from types import ModuleType

from old_names.table import OLD_NAMES

_MODULES = {old.partition(":")[0] for old in OLD_NAMES}
_PACKAGES = {module.rpartition(".")[0] for module in _MODULES}


def install() -> None:
    """Have Python's import system ask us about the modules in the table. Each of our packages calls this."""
    if _FINDER in sys.meta_path:
        return
    sys.meta_path.insert(0, _FINDER)
    for name in _MODULES & sys.modules.keys():  # `worker` is in no package, so its import may have begun already.
        sys.modules[name].__class__ = _ModuleWithOldNames


class _Finder:
    """Finds the modules that have old names, and leaves all others to Python's own finders."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # A folder with only a stale __pycache__ in it has no origin.
            return ModuleSpec(name, _MovedModuleLoader(), is_package=name in _PACKAGES)  # type: ignore[arg-type]
        spec.loader = _PresentModuleLoader(name, spec.origin)
        return spec


class _PresentModuleLoader(SourceFileLoader):
    """Loads a module that still exists, and adds the names that it and its classes have lost."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        module.__class__ = _ModuleWithOldNames
        _add_old_members(module)


class _MovedModuleLoader:
    """Makes an empty module in the place of one that has moved, and adds the names that it had."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        module.__class__ = _ModuleWithOldNames


class _ModuleWithOldNames(ModuleType):
    """A module that passes each of its old names on to where that is now.

    Setting one is passed on too, so that a test which patches an old name still patches what our code uses.
    """

    @property
    def __all__(self) -> list[str]:
        """The names that `from module import *` gives: the module's own, and its old ones."""
        own = vars(self).get("__all__", vars(self))
        moved = vars(import_module(OLD_NAMES[self.__name__])) if self.__name__ in OLD_NAMES else {}
        changed = [old.partition(":")[2] for old in OLD_NAMES if old.startswith(f"{self.__name__}:")]
        return sorted(name for name in {*own, *moved, *changed} if name.isidentifier() and not name.startswith("_"))

    def __getattr__(self, name: str) -> object:
        if place := _new_place(self, name):
            return getattr(*place)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.__all__})

    def __setattr__(self, name: str, value: object) -> None:
        if place := _new_place(self, name):
            setattr(*place, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if place := _new_place(self, name):
            delattr(*place)
        else:
            super().__delattr__(name)


def _new_place(module: ModuleType, name: str) -> tuple[ModuleType, str] | None:
    """Return the module that has this name now, and what it calls it. Return None if the name is not an old one."""
    if name in vars(module) or name.startswith("__"):
        return None
    if new := OLD_NAMES.get(f"{module.__name__}:{name}"):
        new_module, _, new_name = new.partition(":")
        return import_module(new_module), new_name
    if module.__name__ in OLD_NAMES and not _is_submodule(module, name):
        return import_module(OLD_NAMES[module.__name__]), name
    return None


def _add_old_members(module: ModuleType) -> None:
    """Give the module's classes the old names of their methods, which the table lists as `module:Class.method`."""
    for old, new in OLD_NAMES.items():
        owner, _, member = old.rpartition(".")
        if owner.startswith(f"{module.__name__}:"):
            setattr(resolve_name(owner), member, resolve_name(new))


def _is_submodule(module: ModuleType, name: str) -> bool:
    """Return whether this names a module in the package. Python asks for the attribute before it imports one."""
    return hasattr(module, "__path__") and find_spec(f"{module.__name__}.{name}") is not None


_FINDER = _Finder()
