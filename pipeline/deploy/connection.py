"""HTTP with one cache. `http.client` follows no redirect and no proxy of the environment."""

import socket
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse
from urllib.parse import SplitResult, urlsplit

from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.limits import RateLimiter
from cellcache.pipeline.deploy.urls import Url

USER_AGENT = "cellcache-warm"
_CHUNK_BYTES = 1 << 16
_SLOWEST_BYTES_PER_SECOND = 1000


class RetryableError(Exception):
    """A failure that may pass."""

    def __init__(self, reason: str, retry_after: float = 0) -> None:
        super().__init__(reason)
        self.retry_after = retry_after


class NoAnswer(RetryableError):
    """The cache took the connection but sent no answer."""


class Unreachable(RetryableError):
    """The cache took no connection."""


class _Http(HTTPConnection):
    def _encode_request(self, request: str) -> bytes:
        """Caches key by the bytes sent, so those that a client left unescaped must stay so."""
        return request.encode("latin-1")


class Connection:
    """For one thread, though any may call `abort`."""

    def __init__(
        self, cache: CacheServer, limiter: RateLimiter, timeout: float, tls: ssl.SSLContext
    ) -> None:
        self._address = urlsplit(cache.address)
        self.cache = cache
        self.limiter = limiter
        self._http = _Http(self._address.netloc)
        self._tls = tls if self._address.scheme == "https" else None
        self._tls_name: str | None = None
        self._socket: socket.socket | None = None
        self._timeout = timeout

    @contextmanager
    def ask(self, method: str, url: Url, headers: Mapping[str, str]) -> Iterator[HTTPResponse]:
        """The reply, with its body still to be read by `body`."""
        self.limiter.sleep(0)
        target = f"{url.scheme}://{url.authority}" * self.cache.is_forward + url.target
        sent = {"User-Agent": USER_AGENT, **self.cache.headers, "Host": url.authority, **headers}
        sent.update(url.headers)
        if self._tls:
            self._speak_to(self._address if self.cache.is_forward else urlsplit(str(url)))
        reply = self._send(method, target, sent)
        try:
            yield reply
            if reply.length is not None and reply.length <= _CHUNK_BYTES:
                with suppress(RetryableError):
                    list(self.body(reply))  # Cheaper than a new connection.
        finally:
            if not reply.isclosed() and reply.length != 0:
                self.close()
            reply.close()

    def body(self, reply: HTTPResponse) -> Iterator[int]:
        """Read and discard the body at the allowed rate. Yields the size of each piece."""
        patience = self._timeout
        while True:
            started = time.monotonic()
            try:
                count = len(reply.read1(_CHUNK_BYTES))
            except TimeoutError:
                raise RetryableError(f"the body stalled for {self._timeout:g} s") from None
            except (OSError, HTTPException):
                raise RetryableError("the body was cut short") from None
            if not count:
                self.limiter.sleep(0)  # An abort looks like the end of a body without a length.
                if reply.length:
                    raise RetryableError("the body was cut short")
                return
            yield count
            earned = count / _SLOWEST_BYTES_PER_SECOND - (time.monotonic() - started)
            if (patience := min(patience + earned, self._timeout)) < 0:
                raise RetryableError("the body came at under 1 kB/s")
            self.limiter.spend(count)

    def start_of(self, reply: HTTPResponse) -> bytes:
        """What has arrived of a body that only explains the status."""
        try:
            return reply.read1(_CHUNK_BYTES)
        except (OSError, HTTPException):
            return b""

    def own_address(self) -> str:
        """Ours, as the cache sees it unless something between translates it."""
        if self._http.sock is None:
            self._connect()
        return self._http.sock.getsockname()[0]

    def reach(self) -> None:
        """Connect and ask nothing, since a reverse proxy may pass any request to the origin."""
        self._open_socket().close()

    def abort(self) -> None:
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._http.close()

    def _send(self, method: str, target: str, headers: Mapping[str, str]) -> HTTPResponse:
        is_reused = self._http.sock is not None
        if not is_reused:
            self._connect()
        try:
            self._http.putrequest(method, target, skip_host=True, skip_accept_encoding=True)
            for name, value in headers.items():
                self._http.putheader(name, value)
            self._http.endheaders()
            return self._http.getresponse()
        except (OSError, HTTPException) as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise NoAnswer(f"no answer within {self._timeout:g} s") from None
            if is_reused:  # The cache closed an idle connection.
                return self._send(method, target, headers)
            raise NoAnswer("the cache closed the connection without an HTTP answer") from None

    def _speak_to(self, site: SplitResult) -> None:
        """A reverse proxy has the certificate of the site, not of its own address."""
        if site.hostname != self._tls_name:
            self.close()
            self._tls_name = site.hostname

    def _connect(self) -> None:
        self._socket = self._open_socket()
        try:
            if self._tls:
                self._socket = self._tls.wrap_socket(self._socket, server_hostname=self._tls_name)
        except ssl.SSLCertVerificationError as error:
            raise RetryableError(
                f"its certificate is not trusted ({error.verify_message})"
            ) from None
        except (OSError, UnicodeError) as error:
            raise self._unreachable(error) from None
        self._http.sock = self._socket
        self.limiter.sleep(0)

    def _open_socket(self) -> socket.socket:
        self.limiter.sleep(0)
        port = self._address.port or (443 if self._tls else 80)
        try:
            return socket.create_connection((self._address.hostname, port), self._timeout)
        except (OSError, UnicodeError) as error:
            raise self._unreachable(error) from None

    def _unreachable(self, error: Exception) -> Unreachable:
        cause = getattr(error, "strerror", None) or error
        return Unreachable(f"cannot connect to {self.cache.address} ({cause})")
