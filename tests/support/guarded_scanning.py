"""Runs the line scanner on damaged logs, with every buffer between pages that cannot be touched.

Each line must give the fields that a regular expression finds in it.
It is a program, since numba's own bounds checks must be switched on before anything is compiled.
"""

import ctypes
import mmap
import os
import random
import subprocess
import sys

import numpy as np
from hostile_clients import APACHE_FORMATS, NGINX_FORMATS, SQUID_FORMATS
from layouts import LAYOUTS, draw
from plain_readings import plain_fields

from cellcache.datasets.readers import layouts
from cellcache.datasets.readers.formats import scanner as scan
from cellcache.datasets.readers.formats.format_strings import tokens_of
from cellcache.datasets.readers.formats.steps import compile_format
from cellcache.datasets.readers.formats.vectors import PADDING

SPLINTERS = [
    *(bytes([byte]) for byte in b' "\\[]:,.-+\0\t\xffb'),
    b" 206 ",
    b"bytes=1-",
    b" : ",
    b"9" * 40,
    *(b" [", b"] ", b'] "', b'" ', b"  ", b" HTTP/", b"|", b"#", b"x" * 31, b"[a:b]", b", "),
]
VALUES = {
    "date": "13/Mar/2024:20:15:00 +0100",
    "utc": "13/Mar/2024:20:15:00",
    "identity": "10.0.0.1 - ann",
    "client": "10.0.0.1",
    "request": "GET /a HTTP/1.1",
    "epoch": "1700000000.125",
    "status": "206",
}


def guarded(length, at_end):
    pages = -(-length // mmap.PAGESIZE) + 2
    memory = np.frombuffer(mmap.mmap(-1, pages * mmap.PAGESIZE), np.uint8)
    for page in (0, pages - 1):
        address = ctypes.c_void_p(memory.ctypes.data + page * mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(address, mmap.PAGESIZE, 0) == 0
    return memory[mmap.PAGESIZE : -mmap.PAGESIZE][slice(-length, None) if at_end else slice(length)]


def formats():
    patterns = [x for form in vars(layouts).values() for x in getattr(form, "patterns", ())]
    patterns += [each[3]["logformat"] for each in LAYOUTS.values() if "logformat" in str(each[3:])]
    patterns += [f"log_format own {text};" for text in NGINX_FORMATS.values()]
    patterns += [*APACHE_FORMATS.values(), *SQUID_FORMATS.values()]
    patterns += [
        "%/{A}>h %ts %ru",
        "$remote_user [$time_local] $request",
        "$remote_addr $msec $uri",
    ]
    for pattern in patterns:
        name = "squid" if pattern in layouts.SQUID.patterns else ""
        for allows_empty in (False, True):
            steps = compile_format(name, pattern, allows_empty).steps
            yield pattern, [(scan.FROM_END, 0, scan.TYPE, 2), *steps]


def example(pattern):
    parts = (x if isinstance(x, str) else VALUES.get(x.kind, "12") for x in tokens_of(pattern))
    return "".join(parts).encode()


def damaged(line, chance):
    line = bytearray(line[:600])
    for _ in range(chance.randrange(4)):
        at = chance.randrange(len(line) + 1)
        added = chance.choices(SPLINTERS, k=chance.randrange(3))
        line[at : at + chance.choice([0, 0, 0, 1, 2, 5, 900])] = b"".join(added)
    return bytes(line)


def scanned_fields(steps, block, copies):
    """As `plain_fields` gives them."""
    form, ends = np.empty(1, np.int8), np.zeros((scan.REQUEST, 2), np.int32)
    found, numbers = np.empty((scan.REQUEST, 2), np.int64), np.empty((scan.DATE, 1))
    table, length = np.array([[*steps, (scan.END, 0, scan.UNUSED, 0)]]), len(block) - PADDING
    done = scan.scan_lines(block.ctypes.data, length, table, found, form, numbers, ends, copies)
    assert done == (1, length) and 0 <= ends.min() <= ends.max() <= length
    if form[0] != 0:
        return None
    fields = {field: x for field, x in enumerate(numbers[:, 0].tolist()) if not np.isnan(x)}
    for field, end in enumerate(ends[:, 1]):
        if end and field != scan.RANGE:  # No step finds it.
            fields[field] = copies[field, :end].tobytes()
    return fields


def main(rounds, seed):
    forms = list(formats())
    texts = (each[0](draw(random.Random(0), 45)) for each in LAYOUTS.values())
    lines = [x.encode() for text in texts if isinstance(text, str) for x in text.splitlines()[-3:]]
    chance, fitting = random.Random(seed), 0
    for number in range(rounds):
        own = chance.choice(forms)
        line = damaged(example(own[0]) if chance.random() < 0.8 else chance.choice(lines), chance)
        block = guarded(len(line) + 1 + PADDING, at_end=number % 2)
        # The padding is what a search that ran over the line's end would want to find.
        block[:] = bytearray(line + b"\n" + (chance.choice(SPLINTERS) * PADDING)[:PADDING])
        copies = guarded(scan.REQUEST * len(block), at_end=True).reshape(scan.REQUEST, -1)
        for pattern, steps in (own, *chance.sample(forms, 5)):
            found, expected = scanned_fields(steps, block, copies), plain_fields(steps, line)
            assert found == expected, (pattern, line, found, expected)
            fitting += found is not None
    print(fitting)


def run_with_bounds_checks(rounds, seed, scratch):
    """Returns how often a line fitted a format."""
    checks = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1", "NUMBA_CACHE_DIR": str(scratch)}
    command = [sys.executable, __file__, str(rounds), str(seed)]
    return int(subprocess.check_output(command, env=os.environ | checks))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
