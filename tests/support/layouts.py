"""Writes requests as each server, CDN and shipper does, after their documentation's examples."""

import csv
import io
import json
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

from openpyxl import Workbook

AGENT = "Mozilla/5.0 (X11; Linux x86_64) client url/1.0 (KHTML, like Gecko)"


class Request(NamedTuple):
    t: int
    ip: str
    method: str
    host: str
    path: str
    query: str
    status: int
    size: int
    hit: bool

    @property
    def fields(self):
        utc = datetime.fromtimestamp(self.t, UTC)
        uri = self.path + f"?{self.query}" * bool(self.query)
        clf = f"{utc.astimezone(timezone(timedelta(hours=-7))):%d/%b/%Y:%H:%M:%S %z}"
        return self._asdict() | {
            "utc": utc,
            "iso": f"{utc:%Y-%m-%dT%H:%M:%S}Z",
            "clf": clf,
            "uri": uri,
            "q": self.query or "-",
            "peer": f"[{self.ip}]" if ":" in self.ip else self.ip,
            "port": 1024 + self.t % 60000,
            "result": "HIT" if self.hit else "MISS",
            "agent": AGENT,
            "word": AGENT.replace(" ", "+"),
            "rest": f'[{clf}] "{self.method} {uri} HTTP/1.1" {self.status} {self.size} '
            f'"-" "{AGENT}"',
        }


def draw(chance, count):
    clients = [*(f"192.0.2.{n}" for n in range(9)), "2001:db8::7"]
    requests = []
    for t in sorted(chance.sample(range(1_772_000_000, 1_773_000_000), count)):
        item = chance.randrange(12)
        requests.append(
            Request(
                t,
                chance.choice(clients),
                chance.choice(["GET"] * 9 + ["POST"]),
                f"{'ab'[item % 2]}.example.org",
                f"/f{item // 2}/x-{item // 2}.bin",
                chance.choice([""] * 9 + ["q=1"]),
                chance.choice([200] * 8 + [304, 404]),
                1000 + 37 * item,
                chance.random() < 0.5,
            )
        )
    return requests


def lines(template, heading=""):
    return lambda requests: heading + "".join(template.format(**r.fields) + "\n" for r in requests)


def _nested(flat):
    record = {}
    for key, value in flat.items():
        *parents, leaf = key.split(">")
        inner = record
        for parent in parents:
            inner = inner.setdefault(parent, {})
        inner[leaf] = value
    return record


def records(spec):
    """`key=field` pairs, with `>` between nested keys; or a function of the fields."""

    def record(fields):
        pairs = (pair.split("=", 1) for pair in spec.split())
        return _nested({k: fields[v] if v in fields else v.format(**fields) for k, v in pairs})

    return lambda requests: [(spec if callable(spec) else record)(r.fields) for r in requests]


def json_lines(spec, heading=""):
    return lambda requests: heading + "".join(json.dumps(x) + "\n" for x in records(spec)(requests))


def table(spec, separator=","):
    def write(requests):
        rows, text = records(spec)(requests), io.StringIO()
        writer = csv.DictWriter(text, rows[0], delimiter=separator)
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue()

    return write


def workbook(requests):
    book, stored = Workbook(), io.BytesIO()
    book.active.append(["Notes on this export"])
    for sheet, part in ((book.create_sheet(), requests[:30]), (book.create_sheet(), requests[30:])):
        sheet.append(["When", "Client", "Method", "URL", "Status", "Bytes"])
        for f in (r.fields for r in part):
            sheet.append(
                [
                    f["utc"].replace(tzinfo=None),
                    f["ip"],
                    f["method"],
                    f["uri"],
                    f["status"],
                    f["size"],
                ]
            )
    book.save(stored)
    return stored.getvalue()


def _akamai(f):
    always = {"reqTimeSec": f"{f['t']}.000", "cliIP": f["ip"], "reqMethod": f["method"]}
    always |= {"reqHost": f["host"], "reqPath": f["path"][1:], "statusCode": str(f["status"])}
    always |= {"bytes": str(f["size"]), "cacheStatus": str(int(f["hit"]))}
    return always | ({"queryStr": f["query"]} if f["query"] else {})


def _google(f):
    request = {"requestMethod": f["method"], "requestUrl": f"https://{f['host']}{f['uri']}"}
    request |= {"status": f["status"], "responseSize": str(f["size"]), "serverIp": "10.0.0.1"}
    request |= {"remoteIp": f["ip"]} | ({"cacheHit": True} if f["hit"] else {})
    return {
        "httpRequest": request,
        "timestamp": f["iso"],
        "receiveTimestamp": "2030-01-01T00:00:00Z",
    }


_PLAIN = "ts=t client=ip method=method url=uri status=status bytes=size"
_CADDY = (
    "level=info ts={t}.0 request>remote_ip=ip request>method=method request>host=host "
    "request>uri=uri user_id= size=size status=status"
)
BARE, HOSTED, WHOLE = "{path}", "{host}{path}", "https://{host}{path}"

# For each layout: its writer, how it spells an item, whether it logs hits, and its parameters.
LAYOUTS = {
    "combined": (lines("{ip} - - {rest}"), BARE),
    "empty user": (lines("{ip} -  {rest}"), BARE),
    "user with spaces": (lines("{ip} - Ann van Example {rest}"), BARE),
    "client with a port": (lines("{peer}:{port} - - {rest}"), BARE),
    "forwarded first": (lines("{ip}, 10.0.0.1,10.0.0.2 - - {rest}"), BARE),
    "forwarded last": (lines('10.0.0.1 - - {rest} "{ip}, 10.0.0.9" {result}'), BARE, True),
    "upstream last": (lines('{ip} - - {rest} "10.0.0.1"'), BARE),
    "host first": (lines("{host} {ip} - - {rest}"), HOSTED),
    "host and port first": (lines("{host}:443 {ip} - Ann B {rest}"), HOSTED),
    "host second": (lines("{ip} {host} - {rest}"), HOSTED),
    "traefik common": (lines('{ip} - - {rest} 7 "web@docker" "http://10.0.0.3:80" 3ms'), BARE),
    "lancache": (lines('[wsus] {ip} / - - - {rest} "{result}" "{host}" "-"'), "wsus{path}", True),
    "haproxy": (
        lines(
            "{ip}:{port} [{utc:%d/%b/%Y:%H:%M:%S}.000] in~ out/s1 10/0/30/69/109 {status} +{size} "
            '- - ---- 1/1/1/1/0 0/0 {{{host}|a b}} {{}} "{method} {uri} HTTP/1.1"',
            "[NOTICE] (1) : New worker forked\nProxy in started.\n",
        ),
        BARE,
    ),
    "alb": (
        lines(
            "h2 {utc:%Y-%m-%dT%H:%M:%S.%f}Z app/a/50d {ip}:{port} - -1 -1 -1 {status} - 34 {size} "
            '"{method} https://{host}:443{uri} HTTP/2.0" "{agent}" - - arn:aws:x "Root=1-5"'
        ),
        WHOLE,
    ),
    "classic elb": (
        lines(
            "{utc:%Y-%m-%dT%H:%M:%S.%f}Z lb {ip}:{port} 10.0.0.1:80 0.1 0.1 0.1 {status} 200 0 "
            '{size} "{method} https://{host}:443{uri} HTTP/1.1" "{agent}" - -'
        ),
        WHOLE,
    ),
    "s3": (
        lines(
            '79a5 {host} [{clf}] {ip} arn:aws:iam::1:user/a 3E5 REST.{method}.OBJECT k "{method} '
            '{uri} HTTP/1.1" {status} - {size} {size} 7 6 "-" "{agent}" - s9l= SigV4'
        ),
        HOSTED,
    ),
    "cloudfront": (
        lines(
            "{utc:%Y-%m-%d\t%H:%M:%S}\tLAX1\t{size}\t{ip}\t{method}\t{host}\t"
            "{path}\t{status}\t{q}\t{result}",
            "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) "
            "cs-uri-stem sc-status cs-uri-query x-edge-result-type\n",
        ),
        HOSTED,
        True,
    ),
    "iis with changing fields": (
        lambda requests: (
            lines(
                "{utc:%Y-%m-%d %H:%M:%S} 10.0.0.1 {method} {path} {q} - {ip} "
                "{word} {status} 0 {size}",
                "#Date: 2026-03-02 10:00:00\n#Fields: date time s-ip cs-method cs-uri-stem "
                "cs-uri-query cs-username c-ip cs(User-Agent) sc-status sc-substatus sc-bytes\n",
            )(requests[:40])
            + lines(
                "{ip} {size} {status} {method} {q} {path} {utc:%H:%M:%S %Y-%m-%d}",
                "#Fields: c-ip sc-bytes sc-status cs-method cs-uri-query cs-uri-stem time date\n",
            )(requests[40:])
        ),
        BARE,
        False,
        {"timezone": "Asia/Tokyo"},
    ),
    "akamai w3c": (
        lines(
            '{utc:%Y-%m-%d\t%H:%M:%S}\t{ip}\t{method}\t/{host}{uri}\t{status}\t{size}\t"{agent}"',
            "#Fields: date time cs-ip cs-method cs-uri sc-status sc-bytes cs(User-Agent)\n",
        ),
        "/{host}{path}",
    ),
    "akamai": (json_lines(_akamai), HOSTED, True),
    "google": (json_lines(_google), WHOLE, True),
    "google array": (lambda x: json.dumps(records(_google)(x), indent=2), WHOLE, True),
    "cloudflare csv": (
        table(
            "EdgeStartTimestamp={t}000000000 ClientIP=ip ClientRequestHost=host OriginIP=10.0.0.1 "
            "ClientRequestMethod=method ClientRequestURI=uri ClientRequestBytes=9 "
            "EdgeResponseStatus=status EdgeResponseBytes=size CacheCacheStatus=result"
        ),
        HOSTED,
        True,
    ),
    "fastly": (
        json_lines(
            "timestamp={utc:%Y-%m-%dT%H:%M:%S%z} client_ip=ip host=host url=uri "
            "request_method=method "
            "response_state={result}-CLUSTER response_status=status response_body_size=size"
        ),
        HOSTED,
        True,
    ),
    "caddy": (json_lines(_CADDY, '{"level":"info","ts":1.5,"msg":"serving"}\n' * 9), HOSTED),
    "traefik": (
        json_lines(
            "ClientAddr={peer}:{port} DownstreamContentSize=size DownstreamStatus=status "
            "OriginStatus=0 RequestHost=host RequestMethod=method RequestPath=uri StartUTC=iso",
            "starting up\n" * 70,
        ),
        HOSTED,
    ),
    "elastic": (
        lambda requests: json.dumps(
            {
                "took": 3,
                "hits": {
                    "hits": records(
                        "_source>@timestamp=iso _source>source>ip=ip _source>host>name=web1 "
                        "_source>url>original=uri _source>http>request>method=method "
                        "_source>http>response>status_code=status "
                        "_source>http>response>body>bytes=size"
                    )(requests)
                },
            }
        ),
        BARE,
    ),
    "logstash": (
        json_lines(
            "@timestamp=2030-01-01T00:00:00Z timestamp=clf host=web1 path=/var/log/access.log "
            "clientip=ip verb=method request=uri response=status bytes=size"
        ),
        BARE,
    ),
    "fluentd": (
        json_lines("time=t host=ip user= method=method path=uri code=status size=size"),
        BARE,
    ),
    "envoy": (
        json_lines(
            "start_time=iso authority=host upstream_host=10.0.0.{t}:80 method=method path=uri "
            "downstream_remote_address={peer}:{port} response_code=status bytes_sent=size"
        ),
        HOSTED,
    ),
    "azure": (
        lambda requests: json.dumps(
            {
                "records": records(
                    "time=iso properties>clientIp=ip properties>httpMethod=method "
                    "properties>requestUri=https://{host}{uri} properties>httpStatusCode={status} "
                    "properties>responseBytes={size} properties>cacheStatus=result"
                )(requests)
            }
        ),
        WHOLE,
        True,
    ),
    "json with args": (
        json_lines(
            "msec={t}.000 remote_addr=10.0.0.1 http_x_forwarded_for=ip uri=path args=query "
            "request_method=method status=status body_bytes_sent=size request_time=0.2"
        ),
        BARE,
    ),
    "json with a constant user": (
        json_lines(f"user=www src=ip {_PLAIN.replace('client=ip', '')}"),
        BARE,
    ),
    "status of the cache": (json_lines(f"{_PLAIN} status=result rc=status"), BARE, True),
    "unusual names": (
        table("wann=iso wer=ip wie=method was=uri antwort=status bytes=size referer=/x{t}", ";"),
        BARE,
    ),
    "array on one line": (lambda x: json.dumps(records(_PLAIN)(x)), BARE),
    "objects over several lines": (
        lambda x: "\n".join(json.dumps(each, indent=1) for each in records(_PLAIN)(x)),
        BARE,
    ),
    "workbook": (workbook, BARE),
    "own nginx": (
        lines(
            "{iso} {host} 10.0.0.1 {ip}, 10.0.0.2 up=10.0.0.3:80, 10.0.0.4:80 A B "
            '"{method} {uri} HTTP/2.0" '
            "{status} {size} cs={result}"
        ),
        HOSTED,
        True,
        {
            "logformat": "log_format mine escape=default '$time_iso8601 $host $remote_addr '\n"
            "    '$http_x_forwarded_for up=$upstream_addr $remote_user \"$request\" $status '\n"
            "    '$body_bytes_sent cs=${upstream_cache_status}';"
        },
    ),
    "own nginx with args": (
        lines("{t}.000\t{ip}\t{method}\t{path}\t{q}\t{status}\t{size}"),
        BARE,
        False,
        {"logformat": r"$msec\t$remote_addr\t$request_method\t$uri\t$args\t$status\t$bytes_sent"},
    ),
    "own apache": (
        lines("{host}:443 {ip} - Ann B {rest} 17"),
        HOSTED,
        False,
        {
            "logformat": r'LogFormat "%v:%p %h %l %u %t \"%r\" %>s %O '
            r'\"%{Referer}i\" \"%{User-Agent}i\" %D" x'
        },
    ),
    "own apache with a fraction": (
        lines("[{utc:%Y-%m-%d %H:%M:%S}.000 +0000] {ip} {method} {uri} {status} {size}"),
        BARE,
        False,
        {"logformat": "[%{%Y-%m-%d %T}t.%{msec_frac}t %{%z}t] %a %m %U%q %s %B"},
    ),
    "own varnish": (
        lines('{ip} {t} "{method} https://{host}{uri} HTTP/1.1" {status} {size} {result}'),
        WHOLE,
        True,
        {"logformat": """varnishncsa -a -F '%h %{sec}t "%r" %s %b %{Varnish:hitmiss}x'"""},
    ),
}


def _each_line(wrap):
    return lambda text: "".join(wrap(line) + "\n" for line in text.splitlines())


def _prefix(prefix):
    return _each_line(lambda line: prefix + line)


_STAMP = "2026-03-02T10:00:00.123456789Z"
_CRI = f"{_STAMP} stdout"
WRAPPERS = {
    "syslog": _prefix("Mar  2 10:00:00 web1 nginx[12]: "),
    "rfc 5424": _prefix('<134>1 2026-03-02T10:00:00Z web1 app 12 - [a@1 b="c] d" e="f"] '),
    "compose": _prefix("\x1b[36mweb-1  |\x1b[0m "),
    "compose with times": _prefix(f"proxy_1  | {_STAMP} "),
    "kubernetes in parts": _each_line(lambda line: f"{_CRI} P {line[:9]}\n{_CRI} F {line[9:]}"),
    "docker": _each_line(lambda line: json.dumps({"log": f"{line}\n", "time": _STAMP})),
    "shipped syslog": _each_line(
        lambda line: json.dumps(
            {"@timestamp": _STAMP, "path": "/var/log/x", "message": f"Mar  2 10:00:00 a b: {line}"}
        )
    ),
    "holes": lambda text: "\0" * 5000 + text.replace("\n", "\n" + "\0" * 99, 3),
}
