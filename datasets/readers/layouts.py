"""The known layouts of logs, as data.

A layout with named fields is recognised by its `marks`, whether it comes as JSON, W3C, CSV or
Parquet. The others are described by a format string, in the words of Squid or of nginx.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from cellcache.datasets.readers.formats.format import LineFormat


@dataclass(frozen=True)
class Layout:
    name: str
    marks: str
    """Names that it always has. Of those between `|`, one is enough."""
    fields: Mapping[str, str]
    """For each role, its names in order of preference."""
    hit: str | None = None
    """The result that stands for a hit, where any other is a miss."""
    lacks_slash: bool = False
    """Whether paths are logged without their first slash."""


def _layout(name: str, marks: str, hit: str | None = None, **fields: str) -> Layout:
    return Layout(name, marks, fields, hit, lacks_slash=name == "Akamai DataStream")


LAYOUTS = (
    _layout(
        "W3C",  # CloudFront, IIS, Akamai's log delivery and others
        "cs-uri-stem|cs-uri sc-status",
        time="timestamp(ms) timestamp time",
        date="date",
        user="c-ip cs-ip cs-username",
        forwarded="x-forwarded-for cs(X-Forwarded-For)",
        method="cs-method",
        host="cs(Host) cs-host x-host-header",
        item="cs-uri-stem cs-uri",
        query="cs-uri-query",
        status="sc-status",
        size="sc-bytes sc-content-len",
        range_end="sc-range-end",
        range="sc(Content-Range) cs(Range)",
        type="sc-content-type rs(Content-Type) sc(Content-Type)",
        cache_control="sc(Cache-Control) rs(Cache-Control)",
        result="x-edge-result-type x-edge-response-result-type s-action x-cache s-cachestatus",
    ),
    _layout(
        "Cloudflare",
        "EdgeStartTimestamp|EdgeEndTimestamp ClientRequestURI|ClientRequestPath",
        time="EdgeStartTimestamp EdgeEndTimestamp",
        user="ClientIP",
        method="ClientRequestMethod",
        host="ClientRequestHost",
        item="ClientRequestURI ClientRequestPath",
        status="EdgeResponseStatus",
        size="EdgeResponseBodyBytes EdgeResponseBytes",
        range="ResponseHeaders.content-range RequestHeaders.range",
        type="EdgeResponseContentType",
        result="CacheCacheStatus",
        cache_control="ResponseHeaders.cache-control",
    ),
    _layout(
        "Fastly",
        "timestamp url response_status response_state|response_body_size",
        time="timestamp",
        user="client_ip",
        method="request_method",
        host="host",
        item="url",
        status="response_status",
        size="response_body_size",
        type="response_content_type content_type",
        result="response_state",
    ),
    _layout(
        "Akamai DataStream",
        "reqTimeSec reqPath",
        hit="1",
        time="reqTimeSec",
        user="cliIP",
        method="reqMethod",
        host="reqHost",
        item="reqPath",
        query="queryStr",
        status="statusCode",
        size="bytes rspContentLen totalBytes",
        total="objSize",
        range="range",
        type="rspContentType",
        result="cacheStatus",
        cache_control="maxAgeSec",
    ),
    _layout(
        "Google Cloud load balancer",
        "httpRequest.requestUrl",
        hit="true",
        time="timestamp",
        user="httpRequest.remoteIp",
        method="httpRequest.requestMethod",
        item="httpRequest.requestUrl",
        status="httpRequest.status",
        size="httpRequest.responseSize",
        result="httpRequest.cacheHit",
    ),
    _layout(
        "Caddy",
        "ts request.uri",
        time="ts",
        user="request.client_ip request.remote_ip request.remote_addr",
        forwarded="request.headers.X-Forwarded-For",
        method="request.method",
        host="request.host",
        item="request.uri",
        status="status",
        size="size",
        range="resp_headers.Content-Range request.headers.Range",
        type="resp_headers.Content-Type",
        cache_control="resp_headers.Cache-Control",
        vary="resp_headers.Vary",
        accept_encoding="request.headers.Accept-Encoding",
        accept_language="request.headers.Accept-Language",
    ),
    _layout(
        "Traefik",
        "RequestPath DownstreamStatus",
        time="StartUTC StartLocal time",
        user="ClientHost ClientAddr",
        method="RequestMethod",
        host="RequestHost RequestAddr",
        item="RequestPath",
        status="DownstreamStatus",
        size="DownstreamContentSize",
        range="downstream_Content-Range request_Range",
        type="downstream_Content-Type",
        cache_control="downstream_Cache-Control",
    ),
    _layout(
        "Elastic Common Schema",  # Filebeat, and OpenTelemetry's names
        "url.original|url.path|url.full http.response.status_code",
        time="@timestamp timestamp time",
        user="client.ip client.address source.ip source.address",
        method="http.request.method",
        host="url.domain server.address destination.domain",
        item="url.original url.full url.path",
        query="url.query",
        status="http.response.status_code",
        size="http.response.body.bytes http.response.body.size http.response.bytes",
        type="http.response.mime_type",
    ),
    _layout(
        "Logstash",  # Its `host` and `path` are those of the file that was shipped.
        "verb request response",
        time="timestamp @timestamp",
        user="clientip",
        method="verb",
        item="request",
        status="response",
        size="bytes",
    ),
    _layout(
        "lancache",
        "cache_identifier path",
        time="timestamp time_local",
        user="remote_addr",
        method="method",
        host="cache_identifier",
        item="path",
        status="status",
        size="bytes_sent",
        range="http_range",
        result="upstream_cache_status",
    ),
    _layout(
        "Amazon reviews",  # Their `title` is that of the review.
        "asin|parent_asin user_id|reviewerID",
        time="timestamp unixReviewTime",
        user="user_id reviewerID",
        item="parent_asin asin",
        rating="rating overall",
    ),
)

SQUID = LineFormat("%ts %tr %>a %Ss/%>Hs %<st %rm %ru %un %Sh/%<a %mt")
# `$common_identity` is all before the date, `$_` any word, and `$_words` any number of them.
COMMON = LineFormat('$common_identity [$time_local] "$request" $status $body_bytes_sent')
"""Also `combined`, which only adds fields at the end."""
LANCACHE = LineFormat(
    # Its cache key has the service in place of the host, which changes from request to request.
    '[$host] $remote_addr / $_words [$time_local] "$request" $status $body_bytes_sent'
)
S3 = LineFormat(
    '$_ $host [$time_local] $remote_addr $_ $_ $_ $_ "$request" $status $_ $bytes_sent $object_size'
)
HAPROXY = LineFormat(
    '$remote_addr:$remote_port [$time_local] $_ $_ $_ $status $bytes_sent $_words "$request"'
)
_ELB = '$time_iso8601 $_ $remote_addr:$remote_port $_ $_ $_ $_ $status $_ $_ $bytes_sent "$request"'
ALB = LineFormat(f"$_ {_ELB}", _ELB)
BUNNY = LineFormat(
    "$upstream_cache_status|$status|$msec|$bytes_sent|$_|$remote_addr|$_|$request_uri|"
)
