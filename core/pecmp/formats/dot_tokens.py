"""Splits Graphviz's DOT language into tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pecmp.formats.problems import Problems, quote

MAX_TOKENS = 1_000_000

_KEYWORDS = frozenset(("strict", "graph", "digraph", "subgraph", "node", "edge"))
_TOKEN = re.compile(
    r"""
      (?P<skip>   \s+ | //[^\n]* | \#[^\n]* | /\*.*?\*/ )
    | (?P<mark>   -- | -> | [][{}=;,:+] )
    | (?P<word>   [A-Za-z_\x80-\U0010ffff][\w\x80-\U0010ffff]* )
    | (?P<number> (?<!\w)-?(?:\.\d+|\d+(?:\.\d*)?)\w* )
    | (?P<quoted> "(?:[^"\\]++|\\.)*+" )
    | (?P<html>   < )
    """,
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_ANGLE = re.compile("[<>]")
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_ESCAPED = {'"': '"', "\\": "\\", "\n": "", "n": "\n", "l": "\n", "r": "\n"}


class Token(NamedTuple):
    kind: str  # "id", "end", or the keyword or mark itself
    text: str
    line: int


def tokens(text: str, problems: Problems) -> Iterator[Token]:
    """Unlike Graphviz, takes an unquoted `10G` as one word, and refuses `leaf-1`, not splits it."""
    position, line = 0, 1
    for _ in range(MAX_TOKENS):
        if position == len(text):
            yield Token("end", "the end of the file", line)
            return
        match = _TOKEN.match(text, position)
        end = match and (_html_end(text, position) if match.lastgroup == "html" else match.end())
        if not match or not end:
            if text.startswith(('"', "<", "/*"), position):
                problems.stop("a string or comment starts here and never ends", "close it", line)
            cause = f"not valid DOT: unexpected {quote(text[position])}"
            problems.stop(cause, "put names with such characters in double quotes", line)
        if match.lastgroup != "skip":
            yield _token(match.lastgroup, text[position:end], line)
        position, line = end, line + text.count("\n", position, end)
    problems.stop(f"more than the limit of {MAX_TOKENS:,} tokens", "use a smaller graph", line)


def _token(group: str | None, text: str, line: int) -> Token:
    if group == "quoted":
        return Token("id", _ESCAPE.sub(lambda m: _ESCAPED.get(m[1], m[0]), text[1:-1]), line)
    if group == "html":
        return Token("id", text[1:-1], line)
    if group == "mark" or text.lower() in _KEYWORDS:
        return Token(text.lower(), text, line)
    return Token("id", text, line)


def _html_end(text: str, start: int) -> int | None:
    depth = 0
    for angle in _ANGLE.finditer(text, start):
        depth += 1 if angle[0] == "<" else -1
        if not depth:
            return angle.end()
    return None
