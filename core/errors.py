"""The one error that users are expected to handle."""

from collections.abc import Iterable
from difflib import get_close_matches

from cellcache.text import printable


class InputError(ValueError):
    """Input or parameters that cannot be used. The message names the cause and the remedy."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = sorted(known)
    nearest = get_close_matches(name, names, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"Unknown {kind} {name!r}. {hint}Known: {printable(', '.join(names))}.")
