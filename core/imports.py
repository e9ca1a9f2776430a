"""The source files that a module's compiled code may depend on, found without running any."""

import ast
import functools
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path

_NAMESPACE = "spikeloop"
# In a checkout, the namespace's packages lie side by side at the top, as they do once installed.
_ROOT = Path(__file__).resolve().parents[__name__.count(".") - 1]
_OWN_CACHE_KEY = {"numba", "llvmlite", *sys.stdlib_module_names}  # numba's index has their versions


def with_imports(source: Path) -> set[Path]:
    """`source`, and what it imports, directly or not.

    Another installed library is followed only as far as it compiles code: SciPy is not read whole.
    """
    found = set()
    queue = [source.resolve()]
    own = _library_of(queue[0])
    while queue:
        path = queue.pop()
        if path not in found:
            found.add(path)
            if _library_of(path) in (None, own, _NAMESPACE) or _may_compile(path):
                queue += _imported_by(path)
    return found


@functools.cache
def _library_of(path: Path) -> str | None:
    """None for code that is not installed, such as a checkout."""
    site = next(filter(_holds_libraries, path.parents), None)
    return path.relative_to(site).parts[0] if site else None


@functools.cache
def _holds_libraries(directory: Path) -> bool:
    return any(directory.glob("*.dist-info"))


@functools.cache
def _may_compile(path: Path) -> bool:
    return any(word in path.read_bytes() for word in (b"numba", _NAMESPACE.encode()))


@functools.cache
def _imported_by(source: Path) -> list[Path]:
    modules: list[Path] = []
    for node in _imports_in(ast.parse(source.read_bytes())):
        if isinstance(node, ast.Import):  # `import a.b` binds `a`, so each level counts
            for parts in (alias.name.split(".") for alias in node.names):
                modules += [base for n in range(len(parts)) for base in _places(parts[: n + 1])]
            continue
        parts = node.module.split(".") if node.module else []
        bases = [source.parents[node.level - 1].joinpath(*parts)] if node.level else _places(parts)
        modules += [*bases, *(base / alias.name for base in bases for alias in node.names)]
    return [file for base in modules for file in _files_of(base)]


@functools.cache
def _files_of(module: Path) -> list[Path]:
    files = module / "__init__.py", Path(f"{module}.py")
    return [file.resolve() for file in files if file.is_file()]


def _imports_in(node: ast.AST) -> Iterator[ast.Import | ast.ImportFrom]:
    """Compiled code sees only a module's globals, so imports within functions do not count."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child
        elif not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.expr):
            yield from _imports_in(child)


def _places(parts: list[str]) -> list[Path]:
    """Where the module of this absolute name may be, less `.py` or `__init__.py`."""
    return [top.joinpath(*parts[1:]) for top in _top_level(parts[0])]


@functools.cache
def _top_level(name: str) -> list[Path]:
    if name == _NAMESPACE:
        return [_ROOT]
    try:
        spec = None if name in _OWN_CACHE_KEY else importlib.util.find_spec(name)
    except ValueError:  # made at run time, so it has no file
        return []
    if spec and spec.submodule_search_locations:
        return [Path(place).resolve() for place in spec.submodule_search_locations]
    return [Path(spec.origin).resolve().with_suffix("")] if spec and spec.origin else []
