"""Compiled steps that load, compare and copy 32 bytes of text at a time, by their address.

They may read that far beyond a text's end, so every buffer ends with `PADDING` spare bytes.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cellcache.compiled import helper

PADDING = WIDTH = 32
_I8, _I32, _I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_I8, WIDTH)


def _instruction(generate: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two integers for compiled code, from the LLVM instructions that it takes."""

    def typed(_: Any, first: Any, second: Any) -> Any:
        signature = types.int64(types.int64, types.int64)
        return signature, lambda _context, builder, _types, values: generate(builder, *values)

    return intrinsic(typed)


def _load(builder: Any, address: Any, kind: Any = _VECTOR) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def _compare(builder: Any, how: str, address: Any, other: Any) -> Any:
    """A bit for each of the 32 bytes at an address, against as many others or against one."""
    if other.type != _VECTOR:
        one = builder.insert_element(_VECTOR(None), builder.trunc(other, _I8), _I32(0))
        other = builder.shuffle_vector(one, one, ir.VectorType(_I32, WIDTH)(None))
    flags = builder.icmp_unsigned(how, _load(builder, address), other)
    return builder.zext(builder.bitcast(flags, _I32), _I64)


masked = _instruction(lambda builder, at, mask: builder.and_(_load(builder, at, _I64), mask))
equal = _instruction(lambda builder, at, byte: _compare(builder, "==", at, byte))
below = _instruction(lambda builder, at, byte: _compare(builder, "<", at, byte))
_unlike = _instruction(lambda builder, at, to: _compare(builder, "!=", at, _load(builder, to)))


@_instruction
def _copy(builder: Any, source: Any, target: Any) -> Any:
    builder.store(_load(builder, source), builder.inttoptr(target, _VECTOR.as_pointer()), align=1)
    return target


@helper
def copy_text(source: int, target: int, length: int) -> None:
    at = 0
    while at < length:
        _copy(source + at, target + at)
        at += WIDTH


@helper
def low_bits(count: int) -> int:
    return (1 << min(count, WIDTH)) - 1


@helper
def same_text(first: int, second: int, length: int) -> bool:
    at = 0
    while at < length and not _unlike(first + at, second + at) & low_bits(length - at):
        at += WIDTH
    return at >= length
