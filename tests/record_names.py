"""List a release's importable names for `test_old_names.py`: `python -m tests.record_names COMMIT`."""

import ast
import gzip
import json
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent / "names"
NOT_INSTALLED = ("benchmarks/", "drills/", "tests/", "storage/migrations/")


def git(*arguments):
    return subprocess.run(["git", *arguments], capture_output=True, check=True, text=True).stdout


def names_defined_in(source):
    """Return the module's own functions, classes and constants that have no leading underscore."""
    names = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names += [each.id for target in targets for each in ast.walk(target) if isinstance(each, ast.Name)]
    # A single letter is a type variable.
    return sorted({name for name in names if len(name) > 1 and not name.startswith("_")} - {"logger"})


def record(commit):
    paths = git("ls-tree", "-r", "--name-only", commit).splitlines()
    modules = {}
    for path in (each for each in paths if each.endswith(".py") and not each.startswith(NOT_INSTALLED)):
        module = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
        modules[module] = names_defined_in(git("show", f"{commit}:{path}"))
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{commit}.names.json.gz").write_bytes(gzip.compress(json.dumps(modules).encode(), mtime=0))


if __name__ == "__main__":
    record(sys.argv[1])
