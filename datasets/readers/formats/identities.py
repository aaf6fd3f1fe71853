"""What the common log format and its variants have before the date: a client, perhaps a host."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools
from cellcache.datasets.labels import TEXT, as_numpy
from cellcache.datasets.readers.contents import ADDRESS

_PEER = rf"(?:{ADDRESS}(?::\d+)?|unknown|unix:)"
_CLIENT = rf"(?P<client>{_PEER}(?:, ?{_PEER})*)"
_NAME = r"[\w*-]+(?:\.[\w-]+)+\.?"
_REST = r"[^ .:]+(?: .*)?"
"""The ident, nearly always a dash, and a user's name, which may be empty or have spaces."""
_FORMS = (
    r"(?P<host>[^ ,]+):\d+ +(?P<client>[^ ,]+(?:, ?[^ ,]+)*) +[^ ]+ +[^ ].*",  # vhost_combined
    r"(?P<host>[^ ,:]+):\d+ +(?P<client>[^ ,]+) +-",  # The same, with a name of spaces.
    rf"(?P<host>{_NAME}|\w+|{ADDRESS}) +{_CLIENT} +{_REST}",
    rf"{_CLIENT} +(?P<host>{_NAME})(?::\d+)? +[^ ]+(?: +[^ ]+)?",
    rf"(?P<host>{_NAME}) +(?P<client>{_NAME}) +-(?: .*)?",
    rf"{_CLIENT},? +\(?{_PEER}(?:, ?{_PEER})*\)? +{_REST}",
    rf"(?P<host>[^ ]+) +{_CLIENT} +-(?: .*)?",  # nginx takes nearly any word for a host.
)
_PLAIN = r"(?P<client>[^ ,]+(?:, ?[^ ,]+)*) +(?:-(?: .*)?|[^ .:]+(?: +[^ ]+)?)"
_FALLBACK = r"(?P<client>[^ ]+) +[^ ]+ +[^ ]+"


def split_identities(texts: pa.Array) -> tuple[pa.Array, pa.Array, Bools]:
    """Each one's client and host, and whether it is of a known form."""
    client = host = pa.repeat(pa.scalar("", TEXT), len(texts))
    left = np.ones(len(texts), bool)
    for form in (_PLAIN, *_FORMS, _FALLBACK):
        if not left.any():
            break
        found = pc.extract_regex(texts.filter(left), f"^{form}$")
        fits = left.copy()
        fits[left] = as_numpy(found.is_valid())
        found, left = found.drop_null(), left & ~fits
        client = pc.replace_with_mask(client, fits, found.field("client"))
        if "<host>" in form:
            host = pc.replace_with_mask(host, fits, found.field("host"))
    return client, host, ~left
