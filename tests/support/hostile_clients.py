"""Clients that put awkward text wherever a request has room for it, and the logs that result."""

import base64
import random
import socket
import subprocess
from contextlib import suppress

from http_caches import SITE, apache, nginx, squid, varnish, wait_for

SPLINTERS = [
    *(bytes([byte]) for byte in b" \"'\\[]{}#%,;|=-.:/\t\r\n\0\x1b\x7f\x85\xff"),
    *(b" [", b"] ", b'] "', b'" ', b'\\"', b'""', b" - - ", b"a", b" 200 5 ", b" HTTP/1.1"),
    *(b"\xef\xbb\xbf", b"\x93\xfa\x96\x7b\x8c\xea", "é\u2028".encode()),
    *(b" HIT", b"\\x22", b"\\u", b"\0" * 9),
    *(b"[01/Jan/2099:00:00:00 +0000]", b"a.example", b"10.0.0.1", b" bytes=0-99999999999"),
    *(b"time,user,item", b'{"log":"', b"#Fields: date", b"x" * 3000),
]
NAMED = [b"", b"a [b", b"a b c", b" a", b"a ", b'a] "GET /x HTTP/1.1" 200 5 "', b"a.example b"]
NAMED += [b"a:", b"|200|1700000000|5|a|10.0.0.1|b|/forged|", b"a b c 200 5 ", b"[a] b c d"]
PLACES = ("user", "User-Agent", "Referer", "X-Forwarded-For", "Range", "path", "host", "line")
CLIENT = "127.0.0.2"
_LAST = b"the-last"


def awkward_texts(seed, mixtures):
    chance = random.Random(seed)
    mixed = (b"".join(chance.choices(SPLINTERS, k=chance.randint(2, 5))) for _ in range(mixtures))
    return [*NAMED, *SPLINTERS, *mixed]


def request(server, number, place, text):
    """Its bytes. The path begins with its number."""
    if place != "user":  # It would end the line, and what followed would be another request.
        text = text.replace(b"\n", b"")
    host = text if place == "host" else SITE.encode()
    target = b"/%d/%s/77.bin" % (number, text if place == "path" else b"a")
    if server.software == "squid":  # Its own name for the host, so that it looks up none.
        target = b"http://" + SITE.encode() + target
    name = base64.b64encode((text if place == "user" else b"ann") + b":word")
    field = b"Proxy-Authorization" if server.software == "squid" else b"Authorization"
    lines = [text if place == "line" else b"GET %s HTTP/1.1" % target]
    lines += [b"Host: " + host, field + b": Basic " + name, b"Connection: close"]
    if place[0].isupper():
        lines.append(place.encode() + b": " + text)
    return b"\r\n".join(lines) + b"\r\n\r\n"


def send(server, data):
    """The answer's status; None if it has none."""
    answer = b""
    connection = socket.create_connection(("127.0.0.1", server.port), 20, (CLIENT, 0))
    with connection, suppress(ConnectionError):
        connection.sendall(data)
        while part := connection.recv(1 << 16):
            answer += part
    return int(answer[9:12]) if answer.startswith(b"HTTP/1.") else None


def browse(server, texts):
    """Returns the place, the text and the status of each request, by its number."""
    cases = [(place, text) for place in PLACES for text in texts] + [("path", _LAST)]
    return [(*case, send(server, request(server, n, *case))) for n, case in enumerate(cases)]


COMBINED = '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent'
COMBINED += ' "$http_referer" "$http_user_agent"'
_JSON = (
    '{"time":"$time_iso8601","remote_addr":"$remote_addr","remote_user":"$remote_user",'
    '"request":"$request","status":$status,"body_bytes_sent":"$body_bytes_sent",'
    '"http_user_agent":"$http_user_agent","http_referer":"$http_referer"}'
)
NGINX_FORMATS = {
    "main": f"'{COMBINED} \"$http_x_forwarded_for\" $upstream_cache_status'",
    "vhost": f"'$host {COMBINED}'",
    "json": f"escape=json '{_JSON}'",
    "plain_json": f"'{_JSON}'",
    "own": f"'{COMBINED} $request_time'",
    "own_quoted": '\'$msec $remote_addr "$remote_user" "$http_user_agent" "$request" $status '
    "$body_bytes_sent'",
    "own_named": "'$remote_addr $remote_user [$time_local] \"$request\" $status $body_bytes_sent'",
    "own_bare": "'$msec $remote_addr $request_method $host$uri $status $remote_user "
    "$body_bytes_sent'",
    "own_dated": "'$time_iso8601 $remote_addr $request_uri $status $body_bytes_sent'",
    "own_bars": "'$msec|$remote_addr|$http_user_agent|$body_bytes_sent|$request|$status'",
}
APACHE_FORMATS = {
    "common": r"%h %l %u %t \"%r\" %>s %b",
    "combined": r"%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\"",
    "vhost": r"%v:%p %h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\"",
    "own": r"%h %l %u %t \"%r\" %>s %b \"%{Referer}i\" \"%{User-Agent}i\" %D",
    "own_bare": r"%{sec}t %h %m %U %>s %u %B",
    "json": r'{"time":"%t","remote_addr":"%h","request":"%r","status":%>s,"bytes":%b,'
    r'"agent":"%{User-Agent}i"}'.replace('"', r"\""),
}
SQUID_FORMATS = {
    "own": "%ts.%03tu %6tr %>a %Ss/%03>Hs %<st %rm %ru %[un %Sh/%<a %mt",
    "own_quoted": '%>a %[un [%tl] "%rm %ru HTTP/%rv" %>Hs %<st "%{User-Agent}>h" %Ss',
}
VARNISH_FORMAT = '%h %u %t "%r" %s %b "%{User-agent}i" %{Varnish:hitmiss}x'


def logs_of(software, origin, texts):
    """What was asked, and by its name each log's bytes with any `reading.logformat` for it."""
    formats = {}
    if software == "nginx":
        formats = {n: f"log_format {n} {text};" for n, text in NGINX_FORMATS.items()}
        more = "".join(f"{line} access_log {name}.log {name};" for name, line in formats.items())
        starting = nginx(origin, more=more)
    elif software == "apache":
        formats = {n: f'CustomLog {n}.log "{text}"' for n, text in APACHE_FORMATS.items()}
        starting = apache("\n".join(formats.values()))
    elif software == "squid":
        formats = {name: f"logformat {name} {text}" for name, text in SQUID_FORMATS.items()}
        names = ("common", "combined", *formats)
        more = [*formats.values(), *(f"access_log stdio:{name}.log {name}" for name in names)]
        starting = squid(origin, more="\n".join(more), asks_for_names=True)
    else:
        formats = {"own": VARNISH_FORMAT}
        starting = varnish(origin, log_space="40m")
    with starting as server:
        asked = browse(server, texts)

        def read_all():
            if software == "varnish":
                command = ["varnishncsa", "-d", "-n", server.folder / "work"]
                options = {"access": [], "own": ["-F", VARNISH_FORMAT]}
                return {name: subprocess.check_output(command + x) for name, x in options.items()}
            return {path.stem: path.read_bytes() for path in server.folder.glob("*.log")}

        wait_for(lambda: all(_LAST in log for log in read_all().values()))
        logs = read_all()
    own = {name: text for name, text in formats.items() if name.startswith("own")}
    return asked, {name: (log, own.get(name)) for name, log in logs.items()}
