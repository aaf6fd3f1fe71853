"""numba's compiler, with a disk cache that also notices changes in imported code."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Compiled code allocates nothing, which spares it the counting of references to arrays.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    compiler = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)
    return cast(_Function, compiler(_stamped(function)))


def helper(function: _Function) -> _Function:
    """Compile a function that only compiled code calls. It is cached within its callers."""
    compiler = numba.njit(
        forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
    )
    return cast(_Function, compiler(_stamped(function)))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function that a kernel takes as an argument and calls by its address."""
    return numba.cfunc(signature, cache=True, **_OPTIONS)(_stamped(function))


def specialised(template: _Function, **steps: Callable[..., Any]) -> _Function:
    """A kernel from `template`, in which the global names in `steps` stand for those functions."""
    names = template.__globals__ | {name: helper(step) for name, step in steps.items()}
    return cast(_Function, kernel(FunctionType(template.__code__, names)))


def _stamped(function: _Function) -> _Function:
    """Put a digest of all that `function` may freeze into the name that numba caches it by.

    numba itself watches only the function's own file.
    """
    digest = hashlib.sha256(Path(inspect.getfile(function)).read_bytes())
    for name, value in sorted(function.__globals__.items()):
        if is_jitted(value):
            digest.update(value.py_func.__qualname__.encode())
        elif isinstance(value, int | float | np.generic):
            digest.update(f"{name}={value}".encode())
    function.__qualname__ = f"{function.__name__}_{digest.hexdigest()[:12]}"
    return function
