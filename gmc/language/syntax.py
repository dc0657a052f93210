"""Text to syntax tree, and errors that point into the text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from lark import Token, Tree, UnexpectedInput, UnexpectedToken

from gmc import limits
from gmc.errors import Error, FormulaError, LimitError
from gmc.language.tables import lalr_parser

_COMMENT = re.compile(r"#[^\n]*")
_LINE_STRUCTURE = re.compile(r"[(\[<\u27e8]|[)\]>\u27e9]|\n\s*")
_OPERATORS = "+-*@/=\u00b7\u00d7\u22c5\u2217"
_MEANING = {
    "NAME": "a name",
    "NUMBER": "a number",
    "PROPERTY": "a property",
    "TIMES": "an operator",
    "_ASSIGN": "'='",
    "_OPEN": "'('",
    "_CLOSE": "')'",
    "_OPEN_SQUARE": "'['",
    "_CLOSE_SQUARE": "']'",
    "COLON": "':'",
    "_LESS": "'<'",
    "_GREATER": "'>'",
    "_COMMA": "','",
    "_SEPARATOR": "the end of the line",
}


class Source:
    """A formula's text, and the name that errors give it."""

    def __init__(self, text: str, name: str) -> None:
        self.text = text
        self.name = name

    def tree(self) -> Tree[Token]:
        joined = self._join_lines()
        try:
            return lalr_parser().parse(joined)
        except UnexpectedInput as error:
            position, found = error.pos_in_stream or 0, ""
            if isinstance(error, UnexpectedToken):
                expected = error.accepts or error.expected
                if error.token.type == "$END":
                    position = len(joined.rstrip())
                else:
                    found = error.token.value
            else:
                expected, found = getattr(error, "allowed", None) or set(), joined[position]
            options = " or ".join(text for name, text in _MEANING.items() if name in expected)
            what = "end of the line" if found in ("", "\n") else repr(found[:40])
            message = f"Unexpected {what}. Expected {options or 'the end of the line'}."
            raise self.locate(FormulaError(message), position) from None

    @contextmanager
    def at(self, place: Token | Tree[Token]) -> Iterator[None]:
        """Point errors at `place`. Read the parts of a node first, since they point themselves."""
        try:
            yield
        except Error as error:
            position = place.start_pos if isinstance(place, Token) else place.meta.start_pos
            raise self.locate(error, position or 0) from None

    def locate(self, error: Error, position: int) -> Error:
        """The same kind of error, with the line and a caret under `position`."""
        start = self.text.rfind("\n", 0, position) + 1
        line = self.text[start:].partition("\n")[0].replace("\t", " ")
        column = position - start
        first = max(0, column - 70)
        number = self.text.count("\n", 0, position) + 1
        shown = "".join(c if c.isprintable() else "?" for c in line[first : first + 120])
        return type(error)(
            f"{self.name}, line {number}: {error}\n    {shown}\n    {' ' * (column - first)}^"
        )

    def _join_lines(self) -> str:
        """Blank out comments and the line breaks inside a statement, keeping every position."""
        text = _COMMENT.sub(lambda comment: " " * len(comment[0]), self.text)
        opened: list[int] = []

        def visit(match: re.Match[str]) -> str:
            found, start = match[0], match.start()
            if found in "([<\u27e8":
                opened.append(start)
                if len(opened) > limits.NESTING:
                    message = f"The nesting exceeds the limit of {limits.NESTING}."
                    raise self.locate(LimitError(message), start)
            elif found[0] != "\n":
                del opened[-1:]
            else:
                before = text[text.rfind("\n", 0, start) + 1 : start].rstrip()[-1:]
                after = text[match.end() : match.end() + 1]
                if opened or any(end and end in _OPERATORS for end in (before, after)):
                    return " " * len(found)
            return found

        joined = _LINE_STRUCTURE.sub(visit, text)
        if opened:
            message = f"This '{text[opened[0]]}' is never closed."
            raise self.locate(FormulaError(message), opened[0])
        return joined
