"""numba's compiler, with a disk cache that also notices changes in imported code."""

import hashlib
import inspect
import logging
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast, overload

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, is_jitted
from numpy.typing import NDArray

from cellcache.progress import log
from cellcache.scratch import private_folder

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Code that allocates nothing is spared the counting of references to arrays.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_QUIET_SECONDS = 600
"""Longer than a stage of a first run takes."""


@overload
def kernel(function: _Function) -> _Function: ...


@overload
def kernel(*, allocates: bool = False, **options: Any) -> Callable[[_Function], _Function]: ...


def kernel(function: Any = None, *, allocates: bool = False, **options: Any) -> Any:
    """Compile a function that Python calls. Use it bare, or with options.

    The function may make arrays only if it `allocates`. Other `options` are numba's.
    """
    if function is None:
        return partial(kernel, allocates=allocates, **options)
    options = _OPTIONS | {"_nrt": allocates} | options
    return numba.njit(cache=_can_cache(function), no_cfunc_wrapper=True, **options)(
        _stamped(function)
    )


@overload
def helper(function: _Function) -> _Function: ...
@overload
def helper(**options: Any) -> Callable[[_Function], _Function]: ...
def helper(function: Any = None, **options: Any) -> Any:
    """Compile a function that only compiled code calls. It is cached within its callers."""
    if function is None:
        return partial(helper, **options)
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **wrappers, **_OPTIONS, **options)(_stamped(function))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function that a kernel takes as an argument and calls by its address."""
    return numba.cfunc(signature, cache=_can_cache(function), **_OPTIONS)(_stamped(function))


def specialised(template: _Function, **steps: Callable[..., Any]) -> _Function:
    """A kernel from `template`, in which the global names in `steps` stand for those functions."""
    names = template.__globals__ | {name: helper(step) for name, step in steps.items()}
    return cast(_Function, kernel(FunctionType(template.__code__, names)))


def _can_cache(function: Callable[..., Any]) -> bool:
    """numba tries the source's folder, then the home. A service account may write to neither."""
    if _has_cache_folder(function):
        return True
    numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = str(private_folder("numba"))
    return _has_cache_folder(function)


def _has_cache_folder(function: Callable[..., Any]) -> bool:
    try:
        FunctionCache(function)
    except RuntimeError:
        return False
    return True


class _CompilingNotice(event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow. Code that comes from the cache raises no event."""

    is_due = True

    def on_start(self, _: Any) -> None:
        if self.is_due:
            self.is_due = False
            if log.isEnabledFor(logging.INFO) and not _was_said_lately():
                log.info("Compiling for this machine. Later runs are spared this.")

    def on_end(self, _: Any) -> None:
        pass


def _was_said_lately() -> bool:
    """Each stage and worker is a process, so a file tells them that another has just compiled."""
    try:
        marker = private_folder("notices") / "compiling"
        was_said = marker.exists() and time.time() - marker.stat().st_mtime < _QUIET_SECONDS
        marker.touch()
    except OSError:
        return False
    return was_said


event.register("numba:run_pass", _CompilingNotice())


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


@intrinsic
def prefetch_address(_: Any, base: Any, offset: Any) -> Any:
    """`prefetch_address(base, offset)` starts to load that memory. Any address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        # For reading, to be kept close, and data rather than code.
        address = builder.inttoptr(builder.add(*arguments), byte)
        builder.call(hint, [address, flag(0), flag(3), flag(1)])

    return numba.void(numba.int64, numba.int64), generate


@helper
def prefetch(array: NDArray[Any], index: int, shift: int = 0) -> None:
    """Start to load a row of a C-ordered array that a loop is about to need, `shift` bytes on."""
    prefetch_address(array.ctypes.data, index * array.strides[0] + shift)


@helper
def next_random(state: int) -> np.uint64:
    """The state after `state` in Knuth's linear congruential generator. Use its top bits."""
    return np.uint64(state) * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
