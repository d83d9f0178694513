"""Evaluates the MATLAB arithmetic that case files use. As in MATLAB, every value is a matrix."""

import math
from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from edge_ctrl.lab.matpower.tokens import ScriptError, Token

Matrix = NDArray[np.float64]

_FUNCTIONS: dict[str, Callable[[Matrix], Matrix]] = {
    name: getattr(np, name) for name in ("abs", "acos", "asin", "atan", "cos", "exp", "sin", "sqrt", "tan")
}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_LARGEST_MATRIX = 10_000_000


class Expression:
    """Reads `tokens` from left to right, one method for each level of precedence."""

    def __init__(self, tokens: list[Token], variables: Mapping[str, Matrix]) -> None:
        self._tokens = [*tokens, *[Token("stop", "", tokens[-1].line, after_blank=True)] * 2]
        self._variables = variables
        self._at = 0
        self._end_value: int | None = None

    def value(self, *, in_row: bool = False) -> Matrix:
        first = self._sum(in_row)
        if not self.accept(":"):
            return first
        start, stop = self._scalar(first), self._scalar(self._sum(in_row))
        if not abs(stop - start) < _LARGEST_MATRIX:
            raise self.error("this range is too long")
        return np.arange(start, stop + 0.5)[np.newaxis]

    def cells(self, matrix: Matrix) -> tuple[NDArray[np.intp], ...]:
        """Read `(ROWS, COLUMNS)` as an index into `matrix`."""
        self.expect("(")
        rows = self._positions(matrix.shape[0])
        self.expect(",")
        columns = self._positions(matrix.shape[1])
        self.expect(")")
        self._check_size(len(rows), len(columns))
        return np.ix_(rows, columns)

    def accept(self, text: str) -> bool:
        found = self._next.text == text
        self._at += found
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self._unexpected()

    def error(self, cause: str) -> ScriptError:
        return ScriptError(self._next.line, cause)

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _unexpected(self) -> ScriptError:
        text = self._next.text.strip()
        return self.error(f'"{text[:40]}" is not understood here' if text else "the statement stops short")

    def _sum(self, in_row: bool) -> Matrix:
        value = self._product(in_row)
        while (sign := self._next).text in ("+", "-"):
            if in_row and sign.after_blank and not self._tokens[self._at + 1].after_blank:
                break
            self._at += 1
            value = self._combine(value, sign.text, self._product(in_row))
        return value

    def _product(self, in_row: bool) -> Matrix:
        value = self._signed(self._power, in_row)
        while (operator := self._next.text) in ("*", "/", ".*", "./"):
            self._at += 1
            value = self._combine(value, operator, self._signed(self._power, in_row))
        return value

    def _signed(self, operand: Callable[[bool], Matrix], in_row: bool) -> Matrix:
        if self.accept("-"):
            return -self._signed(operand, in_row)
        return self._signed(operand, in_row) if self.accept("+") else operand(in_row)

    def _power(self, in_row: bool) -> Matrix:
        value = self._atom(in_row)
        while (operator := self._next.text) in ("^", ".^", "'"):
            self._at += 1
            if operator == "'":
                value = value.T
            else:
                value = self._combine(value, operator, self._signed(self._atom, in_row))
        return value

    def _atom(self, in_row: bool) -> Matrix:
        token = self._next
        if token.kind == "number":
            self._at += 1
            return np.array([[float(token.text.lower().replace("d", "e"))]])
        if token.kind == "name":
            self._at += 1
            return self._named(token.text, in_row)
        if self.accept("["):
            return self._matrix()
        self.expect("(")
        value = self.value()
        self.expect(")")
        return value

    def _named(self, name: str, in_row: bool) -> Matrix:
        has_arguments = self._next.text == "(" and not (in_row and self._next.after_blank)
        if name in self._variables:
            matrix = self._variables[name]
            return matrix[self.cells(matrix)] if has_arguments else matrix
        if name in _FUNCTIONS and has_arguments:
            return _FUNCTIONS[name](self._atom(in_row))
        constant = self._end_value if name == "end" else _CONSTANTS.get(name)
        if constant is None:
            raise self.error(f'"{name[:40]}" is neither set in this file nor a function that can be applied')
        return np.array([[float(constant)]])

    def _matrix(self) -> Matrix:
        rows: list[tuple[int, Matrix]] = []
        while not self.accept("]"):
            if not (self.accept(";") or self.accept("\n")):
                rows.append((self._next.line, self._row()))
        rows = [(line, row) for line, row in rows if row.size]
        if not rows:
            return np.zeros((0, 0))
        [(width, _)] = Counter(row.shape[1] for _, row in rows).most_common(1)
        for line, row in rows:
            if row.shape[1] != width:
                raise ScriptError(line, f"this row has {row.shape[1]} values, but others have {width}")
        self._check_size(sum(len(row) for _, row in rows), width)
        return np.vstack([row for _, row in rows])

    def _row(self) -> Matrix:
        parts = []
        while self._next.text not in ("]", ";", "\n"):
            parts.append(self.value(in_row=True))
            if not (self.accept(",") or self._next.after_blank or self._next.text in ("]", ";", "\n")):
                raise self._unexpected()
        parts = [part for part in parts if part.size] or parts
        if len({len(part) for part in parts}) > 1:
            raise self.error("the parts of this row differ in height")
        self._check_size(len(parts[0]), sum(part.shape[1] for part in parts))
        return np.concatenate(parts, axis=1)

    def _positions(self, size: int) -> NDArray[np.intp]:
        if self.accept(":"):
            return np.arange(size)
        outer_end, self._end_value = self._end_value, size
        positions = self.value().ravel()
        self._end_value = outer_end
        if not np.isin(positions, np.arange(1, size + 1)).all():
            raise self.error(f"an index is not a whole number from 1 to {size}")
        return positions.astype(np.intp) - 1

    def _combine(self, left: Matrix, operator: str, right: Matrix) -> Matrix:
        scalars = (left.size == 1, right.size == 1)
        is_element_wise = {"*": any(scalars), "/": scalars[1], "^": all(scalars)}.get(operator, True)
        if not is_element_wise or not (any(scalars) or left.shape == right.shape):
            raise self.error(f'"{operator}" is only applied element by element, to matching shapes')
        return _OPERATORS[operator[-1]](left, right)

    def _scalar(self, value: Matrix) -> float:
        if value.size != 1:
            raise self.error("a range needs single numbers at its ends")
        return float(value.item())

    def _check_size(self, rows: int, columns: int) -> None:
        if rows * columns > _LARGEST_MATRIX:
            raise self.error("this matrix is too large")
