"""Logs full of clients' text, read by our readers and by a plain regular expression."""

import json
import random
import re
from datetime import UTC, datetime
from pathlib import Path

from hostile_clients import awkward_texts

from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.requests import read_lines
from cellcache.datasets.settings import ReadingSettings

DATE = "%d/%b/%Y:%H:%M:%S %z"
_IN_QUOTES = r'(?:[^"\\]|\\.)*'


def by_code(text):
    """As nginx escapes."""
    return re.sub(r'[^ -~]|["\\]', lambda found: f"\\x{ord(found[0]):02X}", text)


def by_backslash(text):
    """As Apache does."""
    return re.sub(r'[^ -~]|["\\]', lambda x: "\\" + x[0] if x[0] in '"\\' else by_code(x[0]), text)


def as_a_word(text):
    """As Squid does."""
    return re.sub(r"[^!-~]", lambda found: f"%{ord(found[0]):02X}", text)


_COMBINED = (
    '{client} - {name} [{date}] "GET /{path} HTTP/1.1" {status} {size} "{referer}" "{agent}"',
    r'(?P<client>\S+) - .*? \[(?P<date>[^][]+)\] "GET (?P<url>\S+) HTTP/1.1" (?P<status>\d+) '
    rf'(?P<size>\d+) "{_IN_QUOTES}" "{_IN_QUOTES}"',
)
# How each escapes text, how it writes a line, and how a line is plainly read.
FORMATS = {
    "nginx": (by_code, *_COMBINED),
    "apache": (by_backslash, *_COMBINED),
    "squid": (
        as_a_word,
        "{time}.000 7 {client} TCP_MISS/{status} {size} GET http://a/{path} {name} NONE/- a/b",
        r"(?P<time>\S+) 7 (?P<client>\S+) \w+/(?P<status>\d+) (?P<size>\d+) GET (?P<url>\S+) .*",
    ),
    "w3c": (
        lambda text: as_a_word(text).replace('"', "%22"),
        "{time} {client} {agent} GET /{path} {status} {size}",
        r"(?P<time>\d+) (?P<client>\S+) \S+ GET (?P<url>\S+) (?P<status>\d+) (?P<size>\d+)",
    ),
    "json": (
        lambda text: json.dumps(text)[1:-1],
        '{{"time":{time},"ip":"{client}","agent":"{agent}","request":"GET /{path} HTTP/1.1",'
        '"status":{status},"bytes":{size}}}',
        rf'{{"time":(?P<time>\d+),"ip":"(?P<client>[^"]+)","agent":"{_IN_QUOTES}",'
        r'"request":"GET (?P<url>\S+) HTTP/1.1","status":(?P<status>\d+),"bytes":(?P<size>\d+)}',
    ),
    "csv": (
        lambda text: re.sub("[\0\r\n]", " ", text).replace('"', '""'),
        '{time},{client},"{agent}","/{path}",{status},{size}',
        r'(?P<time>\d+),(?P<client>[^,]+),"(?:[^"]|"")*","(?P<url>\S+)",(?P<status>\d+),'
        r"(?P<size>\d+)",
    ),
}
_HEADINGS = {
    "w3c": "#Fields: timestamp c-ip cs(User-Agent) cs-method cs-uri sc-status sc-bytes\n",
    "csv": "time,ip,agent,url,status,bytes\n",
}
_UNESCAPED = {"json": lambda url: json.loads(f'"{url}"'), "csv": lambda url: url.replace('""', '"')}


def write_lines(name, seed):
    escaped, template, _ = FORMATS[name]
    chance = random.Random(seed)
    texts = [text.decode("latin-1") for text in awkward_texts(seed, mixtures=200)]
    for number in range(chance.choice([1, 3, 60, 600])):
        time = 1_700_000_000 + number
        yield template.format(
            time=time,
            date=datetime.fromtimestamp(time, UTC).strftime(DATE),
            client=f"10.0.0.{chance.randrange(9)}",
            name=escaped(chance.choice(texts).partition(":")[0]) or "-",
            path=escaped(as_a_word(chance.choice(texts))),
            referer=escaped(chance.choice(texts)),
            agent=escaped(chance.choice(texts)) or "-",
            status=chance.choice([200, 200, 404]),
            size=chance.randrange(1, 10**6),
        )


def plain_requests(name, lines):
    for line in lines:
        found = re.fullmatch(FORMATS[name][2], line).groupdict()
        time = found.get("time") or datetime.strptime(found["date"], DATE).timestamp()
        url = _UNESCAPED.get(name, str)(found["url"])
        if found["status"] == "200":
            yield float(time), found["client"], url, int(found["size"])


def compare(name, seed):
    """Returns the number of requests on which the two readings agree."""
    lines = list(write_lines(name, seed))
    log = _HEADINGS.get(name, "") + "".join(f"{line}\n" for line in lines)
    read = read_lines(log.encode(), File(Path(name)), ReadingSettings())
    assert not read.tally.malformed, (name, seed, read.tally.malformed)
    columns = (read.rows.time, read.rows.user, read.rows.item, read.rows.size)
    ours = zip(*(column.tolist() for column in columns), strict=True)
    for our, plain in zip(ours, plain_requests(name, lines), strict=True):
        assert our == plain, (name, seed, our, plain)
    return len(read.rows)
