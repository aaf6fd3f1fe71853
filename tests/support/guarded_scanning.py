"""Runs the line scanner on damaged logs, with every buffer between pages that cannot be touched.

It is a program, since numba's own bounds checks must be switched on before anything is compiled.
"""

import ctypes
import mmap
import random
import sys

import numpy as np
from layouts import LAYOUTS, draw

from cellcache.datasets.readers import layouts
from cellcache.datasets.readers.formats import scanner as scan
from cellcache.datasets.readers.formats.steps import compile_format
from cellcache.datasets.readers.formats.vectors import PADDING

SPLINTERS = [
    *(bytes([byte]) for byte in b' "\\[]:,.-+\0\t\xffb'),
    b" 206 ",
    b"bytes=1-",
    b" : ",
    b"9" * 40,
]


def guarded(length, at_end):
    pages = -(-length // mmap.PAGESIZE) + 2
    memory = np.frombuffer(mmap.mmap(-1, pages * mmap.PAGESIZE), np.uint8)
    for page in (0, pages - 1):
        address = ctypes.c_void_p(memory.ctypes.data + page * mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(address, mmap.PAGESIZE, 0) == 0
    return memory[mmap.PAGESIZE : -mmap.PAGESIZE][slice(-length, None) if at_end else slice(length)]


def main(rounds):
    patterns = [x for form in vars(layouts).values() for x in getattr(form, "patterns", ())]
    patterns += [each[3]["logformat"] for each in LAYOUTS.values() if "logformat" in str(each[3:])]
    patterns += [
        "%/{A}>h %ts %ru",
        "$remote_user [$time_local] $request",
        "$remote_addr $msec $uri",
    ]
    forms = [[(scan.FROM_END, 0, scan.TYPE, 2), *compile_format("", x).steps] for x in patterns]
    texts = (each[0](draw(random.Random(0), 45)) for each in LAYOUTS.values())
    lines = [x.encode() for text in texts if isinstance(text, str) for x in text.splitlines()[-3:]]
    chance, fitting = random.Random(0), 0
    for number in range(rounds):
        line = bytearray(chance.choice(lines)[:600])
        for _ in range(chance.randrange(4)):
            at = chance.randrange(len(line) + 1)
            line[at : at + chance.choice([0, 1, 5, 900])] = chance.choice([b"", *SPLINTERS])
        line += b"\n"
        block = guarded(len(line) + PADDING, at_end=number % 2)
        block[: len(line)] = line
        copies = guarded(scan.REQUEST * len(block), at_end=True).reshape(scan.REQUEST, -1)
        for steps in forms:
            form, ends = np.empty(1, np.int8), np.zeros((scan.REQUEST, 2), np.int32)
            scratch = np.empty((scan.REQUEST, 2), np.int64), form, np.empty((scan.DATE, 1))
            table = np.array([[*steps, (scan.END, 0, scan.UNUSED, 0)]])
            done = scan.scan_lines(block.ctypes.data, len(line), table, *scratch, ends, copies)
            assert done == (1, len(line)) and 0 <= ends.min() <= ends.max() <= len(line), line
            fitting += form[0] == 0
    print(fitting)


if __name__ == "__main__":
    main(int(sys.argv[1]))
