"""Takes off what syslog, containers and log shippers put around each line of a log."""

import json
import re
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from cellcache.datasets.labels import text_bytes, texts
from cellcache.datasets.readers.columns import REQUESTS
from cellcache.datasets.readers.formats.format_strings import ISO, Token, tokens_of
from cellcache.datasets.readers.json_columns import leaves, read_columns
from cellcache.datasets.readers.tally import Tally
from cellcache.datasets.readers.text import lines_of, sample_lines

_ISO = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[^ ]*"
_COLOUR = r"(?:\x1b\[[\d;]*m)?"
_CRI_PART = rf"{_ISO} std(?:out|err) P "
# Those that nothing else looks like.
_PLAIN_PREFIXES = {
    "RFC 5424 syslog": r'<\d+>1 (?:[^ ]+ +){5}(?:-|(?:\[(?:[^\]"]|"(?:[^"\\]|\\.)*")*\])+) +',
    "Kubernetes": rf"{_ISO} std(?:out|err) [FP] ",
    "kubectl": r"\[pod/[^ \]]+\] ",
    "syslog": rf'(?:<\d+>)?(?:\w{{3}} +\d+ \d\d:\d\d:\d\d[^ ]*|{_ISO}) (?:[^ "]+ )?[^ "]+: +',
}
# Those that may be a table's first column, unless a whole line of a log follows.
_DOUBTFUL_PREFIXES = {
    # A name has a letter. An address and a user who is called `|` have none.
    "Docker Compose": rf"{_COLOUR}[\d_.@-]*[A-Za-z][\w.@-]* +\| ?{_COLOUR} ?",
    "Docker timestamps": rf"{_ISO} +",
}
_START_OF_A_LOG = re.compile(r'\{ *"|\d{10}\.\d{3} +\d+ [^ ]+ \w+/\d|[^|]*\[\d\d/\w{3}/\d{4}:')
_LINE_OF_A_LOG = re.compile(rf"{_START_OF_A_LOG.pattern}|.*\b(GET|HEAD|POST)\b.* \d{{3}}\b")
_LINE_KEYS = ("log", "message", "msg", "textpayload", "line", "_raw", "original", "body", "content")
_MOST_LAYERS = 4
_SAMPLE_LINES = 60


def unwrapped(blocks: Iterable[bytes], tally: Tally) -> Iterator[bytes]:
    """The same lines without their wrappers. These may change within a file."""
    key, held = None, b""
    for number, block in enumerate(blocks):
        block, held, taken = held + block, b"", set[str]()
        for layer in range(_MOST_LAYERS):
            sample = sample_lines(block, _SAMPLE_LINES)
            if name := _prefix_among(sample, taken, tally):
                taken.add(name)
                tally.wrappers[name] = None
                if name == "Kubernetes":
                    block, held = _with_parts_joined(block)
                pattern = (_PLAIN_PREFIXES | _DOUBTFUL_PREFIXES)[name]
                lines = pc.replace_substring_regex(lines_of(block), _within_a_line(pattern), "")
                block = text_bytes(lines).to_pybytes() if len(lines) else b""
            elif path := _key_of_lines(sample, key if number and not layer else None, tally):
                key, block = path, _inner_lines(block, path)
                tally.wrappers[f"the JSON field {'.'.join(path)}"] = None
            else:
                break
        if block:
            yield block
    if held:
        yield held


def _within_a_line(pattern: str) -> str:
    return "^" + pattern.replace("[^", r"[^\n")


def _prefix_among(sample: list[str], taken: set[str], tally: Tally) -> str | None:
    for name, pattern in _PLAIN_PREFIXES.items():
        if name == "syslog" and _starts_with_a_date(tally.reading.logformat):
            # Otherwise the log's own date, a word and a URL that ends in a colon would do.
            pattern = rf"(?!{_ISO}){pattern}|{pattern}\d{{4}}-"
        if name not in taken and any(map(re.compile(pattern, re.ASCII).match, sample)):
            return name
    for name in (name for name in _DOUBTFUL_PREFIXES if name not in taken):
        pattern = _DOUBTFUL_PREFIXES[name]
        for found in filter(None, map(re.compile(pattern, re.ASCII).match, sample)):
            rest = found.string[found.end() :]
            if name == "Docker Compose":
                is_wrapper = " | " not in rest[:40] and bool(_LINE_OF_A_LOG.match(rest[:2000]))
            elif tally.reading.logformat:  # It may start with a time too, but not to nine digits.
                is_wrapper = bool(re.search(r"\.\d{9}Z", found[0]))
            else:
                is_wrapper = bool(_START_OF_A_LOG.match(rest))
            if is_wrapper or name in tally.wrappers:
                return name
    return None


def _starts_with_a_date(logformat: str | None) -> bool:
    first = next(iter(tokens_of(logformat or "")), None)
    return isinstance(first, Token) and (
        first.argument == ISO or first.argument.startswith(("%Y-", "%F"))
    )


def _with_parts_joined(block: bytes) -> tuple[bytes, bytes]:
    """Kubernetes cuts long lines into parts. Returns the parts whose end is yet to come too."""
    if b" P " not in block:
        return block, b""
    is_part, whole, parts = re.compile(_CRI_PART.encode()).match, [], []
    for line in block.split(b"\n")[:-1]:
        parts.append(line)
        if not is_part(line) or len(parts) > 64:
            rest = (part.split(b" ", 3)[-1] for part in parts[1:])
            whole.append(b"".join([parts[0], *rest]) + b"\n" * len(parts))
            parts = []
    return b"".join(whole), b"".join(part + b"\n" for part in parts)


def _key_of_lines(
    sample: list[str], known: tuple[str, ...] | None, tally: Tally
) -> tuple[str, ...] | None:
    """The JSON field that holds a log's line, unless its fields have been parsed out beside it."""
    if known or not any(line.startswith("{") for line in sample):
        return known
    own_format = tally.reading.logformat and '{"' not in tally.reading.logformat
    for line in sample:
        fields = dict(leaves(_parsed(line)))
        for path, value in fields.items():
            is_named = path[-1].lower() in _LINE_KEYS and isinstance(value, str)
            if is_named and (own_format or _LINE_OF_A_LOG.match(value[:2000])):
                vocabulary = REQUESTS.choosing(tally.reading.columns)
                found = vocabulary.find([".".join(each) for each in fields])
                is_parsed = {"time", "item", "status"} <= found.keys()
                is_parsed |= "item" in vocabulary.chosen and "item" in found
                return None if is_parsed and not own_format else path
    return None


def _parsed(line: str) -> dict[str, object]:
    try:
        record = json.loads(line, strict=False)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _inner_lines(block: bytes, path: tuple[str, ...]) -> bytes:
    if columns := read_columns(block, {path: pa.string()}):
        inner = columns[path]
    else:  # A line that has no such field stays as it is, and is counted with the malformed.
        lines = block.decode().split("\n")[:-1]
        values = (dict(leaves(_parsed(line))).get(path, f"{line}\n") for line in lines)
        inner = texts([str(value).encode(errors="replace").decode() for value in values])
    # Docker ends each line but the parts of a long one. Other shippers end none.
    is_ended = pc.ends_with(inner, "\n")
    has_parts = path == ("log",) and pc.mean(is_ended).as_py() > 0.5
    inner = pc.replace_substring_regex(pc.utf8_rtrim(inner, "\r\n"), "[\r\n]", " ")
    feed, nothing = (pa.scalar(text, inner.type) for text in ("\n", ""))
    ends = pc.if_else(is_ended, feed, nothing) if has_parts else feed
    block = text_bytes(pc.binary_join_element_wise(inner, ends, nothing)).to_pybytes()
    return block if block.endswith(b"\n") else block + b"\n"
