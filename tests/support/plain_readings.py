"""What the scanner should make of a line, by a regular expression with one part for each step."""

import re
from functools import cache

from cellcache.datasets.readers.formats import scanner as scan

BLANK = r"[\0- ]"
WORD = r"[^\0- ]"
IN_QUOTES = r'(?:[^"\\]|\\.?)*+'
WHOLE = r"(?:\+?(?:\d{1,18}|-1?)?)"
DECIMAL = r"(?:\d{1,18}|(?![\d.]{33})\d{1,12}\.\d*)"
LOOSE = (scan.LOOSE_WORD, scan.LOOSE_TEXT, scan.NAME)
TRIMMED = (scan.TEXT, scan.LOOSE_TEXT, scan.BEFORE, scan.BEFORE_DATE, scan.QUOTED_REQUEST)


def shortest(kind, stop, option):
    """The pattern of a step, before any loose field has been made longer."""
    mark = rf"\x{stop:02x}"
    word = rf"[^\0- {mark}]"
    text = IN_QUOTES if stop == ord('"') else f"[^{mark}]*+"
    separator = f"{BLANK}++" if stop == ord(" ") else mark
    if kind in (scan.WORD, scan.LOOSE_WORD, scan.NAME):
        return word + ("*+" if option == scan.MAY_BE_EMPTY else "++")
    if kind in (scan.TEXT, scan.LOOSE_TEXT):
        return f"{text}(?:(?={mark}){separator}{text}){{0,{option}}}+"
    if kind == scan.BEFORE:
        return f"(?>(?:.*? ){'' if option else '??'}(?={mark}))"
    if kind == scan.BEFORE_DATE:
        date = r"\[[^][]*:[^][]*\]" + (f'{BLANK}*"' if option & scan.HAS_QUOTE else "")
        return f"(?>(?:.*? ){'' if option & scan.IS_NOT_EMPTY else '??'}(?={date}))"
    if kind == scan.QUOTED_REQUEST:
        up_to_quote = r'(?:[^ "\\]|\\[^ ])*+'
        method = rf"{up_to_quote}\\? "
        with_quote = f'(?={up_to_quote}"(?:{WORD}| HTTP/))[^ ]*+(?= HTTP/)'
        return f"(?>{method}{with_quote}{IN_QUOTES}|{IN_QUOTES})"
    turn = f" : {WORD}*+|" if option == scan.HAS_TURNS else ""
    return {
        scan.BYTE: mark,
        scan.GAP: f"{BLANK}++",
        scan.ADDRESS: f"(?>{WORD}+(?=:))",
        scan.LIST: f"{WORD}++(?:{turn}(?<=,) {WORD}*+)*+",
        scan.QUOTABLE: f'(?>"{IN_QUOTES}"?|{word}++)',
    }[kind]


def longer(kind, stop):
    """What a loose field may gain."""
    mark = rf"\x{stop:02x}"
    if stop != ord(" "):
        return f"(?:{mark}[^{mark}]*+(?={mark}))+?"
    return rf"(?:{BLANK}++[^\0- {':' if kind == scan.NAME else ''}]++(?!{WORD}))+?"


@cache
def pattern_of(steps):
    parts, rest = [], f"(?!{WORD})"
    for number, (kind, stop, field, option) in enumerate(steps):
        if kind in (scan.MAY_END, scan.FROM_END):
            parts.append(f"(?=(?P<s{number}>.*))")
            continue
        own = shortest(kind, stop, option)
        if field < scan.DATE:
            figure = DECIMAL if field == scan.EPOCH else WHOLE
            padded = f"{BLANK}*{figure} *" if kind in TRIMMED else figure
            padded = f'(?:"{figure}.|{figure})' if kind == scan.QUOTABLE else padded
            # The figure must be all that the step takes.
            own = f"(?={own}(?P<after{number}>.*)){padded}(?=(?P=after{number})$)"
        if kind in LOOSE:
            own += f"(?P<gain{number}>{longer(kind, stop)})??"
            rest = rf"(?!{WORD})(?(gain{number})(?={BLANK}*(?:\[|$)))"
        parts.append(f"(?P<s{number}>{own})")
    # From the end, as a line may stop early, and a loose field is settled once the next is reached.
    beyond = ""
    for (kind, stop, _, option), part in zip(steps[::-1], parts[::-1], strict=True):
        rest = f"(?:(?={BLANK}*$)|(?!{BLANK}*$){rest})" if kind == scan.MAY_END else part + rest
        if kind in LOOSE:
            beyond = f"(?>{rest}){beyond}"
            rest = f"(?={shortest(kind, stop, option)})"
    return re.compile(f"{BLANK}*+(?!#|$){rest}{beyond}".encode())


def plain_fields(steps, line):
    """By field, without empty texts. None if the line does not fit."""
    match = pattern_of(tuple(steps)).match(line)
    if match is None:
        return None
    fields = {}
    for number, (kind, _, field, option) in enumerate(steps):
        if field == scan.UNUSED or (value := match[f"s{number}"]) is None:
            continue
        if kind == scan.FROM_END:
            value = b"".join(re.findall(f"{WORD}+".encode(), value)[::-1][option : option + 1])
        elif kind in TRIMMED:
            value = value.rstrip(b" ").lstrip(bytes(range(33)))
        elif kind == scan.QUOTABLE and value.startswith(b'"') and len(value) > 1:
            value = value[1:-1]
        if field == scan.EPOCH:
            fields[field] = float(re.sub(rb"(\.\d{6})\d+", rb"\1", value))
        elif field < scan.DATE:
            fields[field] = float(value) if value.lstrip(b"+").isdigit() else 0.0
        elif field == scan.REQUEST:
            request = re.fullmatch(rb"([^ ]*) ?(?:(.+) HTTP/[^ ]*|(.*))", value)
            fields[scan.METHOD], fields[scan.URL] = request[1], request[2] or request[3]
        else:
            fields[field] = value
    return {field: value for field, value in fields.items() if value != b""}
