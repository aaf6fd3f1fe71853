"""A hash of a component as this process holds it, which no file need show.

A class from a notebook has no source file, and a module that was edited still runs its old code
until it is reloaded. So the hash follows the objects themselves: a class to its methods, a function
to its bytecode and to the variables that it names, and any other value to what pickle would store.
Libraries' classes and functions count by name.
"""

import dis
import hashlib
import secrets
import sys
from collections.abc import Iterator
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

from cellcache.pipeline.stages.code import is_library

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...))
# Python keeps these in a class. They do not say what it does, and some change as it is used.
_BOOKKEEPING = {"__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl"}


class LoadedCode:
    def __init__(self, target: Any, module: str | None) -> None:
        """The package of `module` is the component's own, even if it is installed as a library."""
        self.imports: set[str] = set()
        """The modules, other than libraries, that its functions import when they run."""
        self._module = module or ""
        self._hash = hashlib.sha256()
        # The objects are kept, so that no later one gets the same id.
        self._seen: dict[int, tuple[int, Any]] = {}
        try:
            self._add(target)
        except RecursionError:  # What cannot be compared counts as changed.
            self._add_text(secrets.token_hex())

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()

    def _is_own(self, module: str) -> bool:
        package = module.partition(".")[0]
        if package == "cellcache":
            return module == self._module
        return package == self._module.partition(".")[0] or not is_library(package)

    def _add_text(self, text: str) -> None:
        self._hash.update(f"{len(text)}:{text}".encode(errors="backslashreplace"))

    def _add(self, value: Any) -> None:
        kind = type(value)
        self._add_text(kind.__qualname__)
        if kind is bytes:
            self._hash.update(hashlib.sha256(value).digest())
        elif kind in _PLAIN:
            self._add_text(hex(value) if kind is int else repr(value))
        elif kind in (set, frozenset):  # Their order differs between processes.
            self._add(sorted(LoadedCode(each, self._module).digest for each in value))
        elif kind is tuple:
            self._add_text(str(len(value)))
            for each in value:
                self._add(each)
        elif id(value) in self._seen:
            self._add_text(f"as number {self._seen[id(value)][0]}")
        else:
            self._seen[id(value)] = (len(self._seen), value)
            self._add(self._parts(value))

    def _parts(self, value: Any) -> Any:
        """What `value` is made of."""
        if type(value) is list:
            return tuple(value)
        if type(value) in (dict, MappingProxyType):
            return tuple(value.items())
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, type):
            return self._parts_of_class(value)
        if isinstance(value, FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, CodeType):
            arguments = (value.co_argcount, value.co_kwonlyargcount, value.co_varnames)
            return (
                arguments,
                value.co_code,
                value.co_exceptiontable,
                value.co_consts,
                value.co_names,
            )
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, cached_property):
            return value.func
        if isinstance(value, staticmethod | classmethod):
            return value.__func__
        return _parts_of_instance(value)

    def _parts_of_class(self, value: type) -> Any:
        is_importable = getattr(sys.modules.get(value.__module__), value.__name__, None) is value
        if is_importable and not self._is_own(value.__module__):
            return value.__module__, value.__name__
        members = {name: each for name, each in vars(value).items() if name not in _BOOKKEEPING}
        return value.__bases__, members

    def _parts_of_function(self, function: FunctionType) -> Any:
        # A library's decorator holds the plugin's function in its closure.
        enclosed = tuple(_contents(cell) for cell in function.__closure__ or ())
        module = function.__globals__.get("__name__", "__main__")
        if not self._is_own(module):
            return module, function.__qualname__, enclosed
        codes = list(_with_inner_code(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        for code in codes:
            imported = (x.argval for x in dis.get_instructions(code) if x.opname == "IMPORT_NAME")
            self.imports.update(name for name in imported if name and self._is_own(name))
        defaults = (function.__defaults__, function.__kwdefaults__)
        return function.__code__, defaults, enclosed, self._named(function.__globals__, names)

    def _named(self, variables: dict[str, Any], names: list[str]) -> tuple[Any, ...]:
        """The variables with these `names`, and likewise those of the modules among them."""
        found = []
        namespaces = [variables]
        for namespace in namespaces:
            for name in filter(namespace.__contains__, names):
                value = namespace[name]
                found.append((name, value))
                is_module = isinstance(value, ModuleType) and self._is_own(value.__name__)
                if is_module and all(vars(value) is not each for each in namespaces):
                    namespaces.append(vars(value))
        return tuple(found)


def _parts_of_instance(value: Any) -> Any:
    try:
        # Cached functions pickle by name alone, and numba's with a random id.
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):
            return value.__wrapped__
        # A tensor pickles with its address.
        if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            return value.detach().to_dense().numpy()
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return reduced
        return tuple(list(part) if isinstance(part, Iterator) else part for part in reduced)
    except Exception:  # Locks, open files and the like refuse, each in its own way.
        return type(value), getattr(value, "__dict__", None)


def _with_inner_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None
