"""Decorators that compile a function with numba and cache the result safely.

numba's own cache watches only the file that defines a function, so it serves stale code after
a callee or constant in another file changes. Here each module's cache directory is named after
its own source and that of everything it imports. Where the files lie does not count, so another
copy of the same code, such as a reinstall, compiles nothing.
"""

import ast
import functools
import hashlib
import importlib.util
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import UserProvidedCacheLocator

_NAMESPACE = "spikeloop"
# In a checkout, the namespace's packages lie side by side at the top, as they do once installed.
_ROOT = Path(__file__).resolve().parents[__name__.count(".") - 1]
_OWN_CACHE_KEY = {"numba", "llvmlite", *sys.stdlib_module_names}  # numba's index has their versions

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime, code that would allocate or count references does not compile.
_REAL_TIME = {"_nrt": False, "error_model": "numpy"}
# Sums may be reordered for SIMD, but NaN and infinity keep their meaning for the output guard.
_SIMD = {"reassoc", "contract"}


def with_imports(source: Path) -> set[Path]:
    """Return `source` and the files that it imports, directly or not.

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
    """Name the installed library that holds a file. None if it is not installed, as a checkout."""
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
                modules += [base for n in range(len(parts)) for base in _locate(parts[: n + 1])]
            continue
        parts = node.module.split(".") if node.module else []
        bases = [source.parents[node.level - 1].joinpath(*parts)] if node.level else _locate(parts)
        modules += [*bases, *(base / alias.name for base in bases for alias in node.names)]
    return [file for base in modules for file in _files_of(base)]


@functools.cache
def _files_of(module: Path) -> list[Path]:
    files = module / "__init__.py", Path(f"{module}.py")
    return [file.resolve() for file in files if file.is_file()]


def _imports_in(node: ast.AST) -> Iterator[ast.Import | ast.ImportFrom]:
    """Yield the imports outside functions, since compiled code sees only a module's globals."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child
        elif not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.expr):
            yield from _imports_in(child)


def _locate(parts: list[str]) -> list[Path]:
    """List where the module of this absolute name may be, less `.py` or `__init__.py`."""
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


def kernel(function: Function) -> Function:
    """Compile for the real-time path: no GIL, no allocation."""
    # Left unset, `fastmath` comes from the first caller, and a replay could round differently.
    return cast(Function, _compile(function, numba.njit, nogil=True, fastmath=False, **_REAL_TIME))


def inlined(function: Function) -> Function:
    """Compile a `kernel` into each of its callers, so that its values stay in registers."""
    options = {"nogil": True, "fastmath": False, "forceinline": True, **_REAL_TIME}
    return cast(Function, _compile(function, numba.njit, **options))


def pasted(function: Function) -> Function:
    """Paste a function that returns an array into its callers, since a kernel cannot return one."""
    return cast(Function, numba.njit(inline="always")(function))


def simd_kernel(function: Function) -> Function:
    """Compile an inlined `kernel` whose floating-point sums are vectorised."""
    options = {"nogil": True, "fastmath": _SIMD, "forceinline": True, **_REAL_TIME}
    return cast(Function, _compile(function, numba.njit, **options))


def offline_kernel(function: Function) -> Function:
    """Compile code that runs off the real-time path and may allocate."""
    return cast(Function, _compile(function, numba.njit, nogil=True, fastmath=_SIMD))


@functools.cache
def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a real-time function with a C entry point, whose `.address` lasts for good."""
    compile_with = functools.partial(numba.cfunc, signature)
    return _compile(function, compile_with, fastmath=_SIMD, **_REAL_TIME)


class ContentLocator(UserProvidedCacheLocator):  # type: ignore[misc]
    """A locator that uses the cache directory as given, whatever the source's path and date."""

    def __init__(self, function: Callable[..., Any], source: str) -> None:
        super().__init__(function, source)
        self._source = Path(source)
        self._directory = str(numba.config.CACHE_DIR)

    def get_cache_path(self) -> str:
        return self._directory

    def get_source_stamp(self) -> bytes:
        """Tell apart the versions of a module that is edited and reloaded within one process."""
        return hashlib.sha256(self._source.read_bytes()).digest()


def _compile(function: Callable[..., Any], decorator: Any, **options: Any) -> Any:
    directory = _cache_directory(function.__module__, Path(function.__code__.co_filename))
    if directory is None:
        return decorator(**options)(function)
    config = numba.config
    users_choice = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
    # Both are read once, when the function is decorated.
    config.CACHE_DIR = str(directory)
    config.CACHE_LOCATOR_CLASSES = f"{__name__}.{ContentLocator.__name__}"
    try:
        return decorator(cache=True, **options)(function)
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = users_choice


@functools.cache
def _cache_directory(module: str, source: Path) -> Path | None:
    """Make a module's cache directory. None if nothing is writable: each start then compiles."""
    try:
        sources = with_imports(source) | with_imports(Path(__file__))
        # Cached code imports its module by name, and installs may differ in numba's version.
        names = [module, numba.__version__, *sorted(map(_digest, sources))]
        digest = hashlib.sha256(" ".join(names).encode()).hexdigest()
        directory = _cache_root() / "spikeloop" / f"{source.stem}-{digest[:16]}"
        directory.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return directory if os.access(directory, os.W_OK) else None


@functools.cache
def _digest(source: Path) -> str:
    """Hash a file along with its name, so that two files cannot trade contents unseen."""
    return f"{source.parent.name}/{source.name}:{hashlib.sha256(source.read_bytes()).hexdigest()}"


def _cache_root() -> Path:
    configured = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(configured) if configured else Path.home() / ".cache"
