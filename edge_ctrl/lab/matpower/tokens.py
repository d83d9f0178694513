"""Cuts MATLAB source into statements of tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<blank>^[ \t]*[%\#]\{[ \t]*\n(?s:.*?)^[ \t]*[%\#]\}[ \t]*$ | [^\S\n]+ | [%\#].* | \.\.\..*\n?)
      | (?P<number>(?:\d+(?:\.(?![*/^]|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w))
      | (?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
      | (?P<text>(?<![\w)\]}'.])'(?:[^'\n]|'')*' | "[^"\n]*")
      | (?P<symbol>\.[*/^] | [=~<>]= | \w+ | . | \n)""",
    re.VERBOSE | re.MULTILINE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    after_blank: bool
    """Inside brackets `1 -2` is two numbers, while `1 - 2` and `1-2` are one."""


class ScriptError(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


def statements(source: str) -> Iterator[list[Token]]:
    statement: list[Token] = []
    brackets: list[Token] = []
    for token in _tokens(source):
        if token.text in _CLOSING:
            brackets.append(token)
        elif token.text in _CLOSING.values():
            if not brackets or _CLOSING[brackets.pop().text] != token.text:
                raise ScriptError(token.line, f'"{token.text}" closes nothing')
        elif not brackets and token.text in (";", ",", "\n"):
            if statement:
                yield statement
            statement = []
            continue
        statement.append(token)
    if brackets:
        raise ScriptError(
            brackets[-1].line, f'"{brackets[-1].text}" is never closed; the file may be cut short'
        )


def _tokens(source: str) -> Iterator[Token]:
    line, after_blank = 1, False
    for match in _TOKEN.finditer(source + "\n"):
        kind, text = match.lastgroup or "", match[0]
        if kind != "blank":
            yield Token(kind, text, line, after_blank)
        after_blank = kind == "blank"
        line += text.count("\n")
