"""Runs a text case: its tables, and the statements after them that convert units.

Nothing is executed but arithmetic. Any other statement is refused, since skipping it could change the case.
"""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from edge_ctrl.lab.matpower.expression import Expression, Matrix
from edge_ctrl.lab.matpower.tokens import ScriptError, Token, statements
from edge_ctrl.problems import InputError, Problem
from edge_ctrl.textfile import MIB, read_text

# What MATPOWER's idx_* functions return, in their order. A bare name is the number after the one before.
_INDEX_NAMES = {
    "idx_bus": "PQ=1 PV REF NONE BUS_I=1 BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS=1 T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF=14 QF PT QT "
    "MU_SF MU_ST ANGMIN=12 ANGMAX MU_ANGMIN=20 MU_ANGMAX",
    "idx_gen": "GEN_BUS=1 PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX=22 MU_PMIN MU_QMAX MU_QMIN "
    "PC1=11 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
}
_MEND = "Correct it, or load the case in MATPOWER and write it out again with savecase."


def read_script(path: Path, wanted: Collection[str]) -> dict[str, Matrix]:
    """The `wanted` fields that the case sets."""
    script = _Script(wanted)
    line = 1
    try:
        with np.errstate(all="ignore"):
            for position, statement in enumerate(statements(read_text(path, max_bytes=16 * MIB))):
                line = statement[0].line
                if statement[0].text == "function" and position == 0:
                    script.declare(statement)
                elif statement[0].text in ("function", "return", "end", "endfunction"):
                    break
                else:
                    script.run(statement)
    except ScriptError as error:
        raise InputError(Problem(path, f"line {error.line}", str(error), _MEND)) from None
    except RecursionError:
        raise InputError(Problem(path, f"line {line}", "this is nested too deeply", _MEND)) from None
    return script.fields()


class _Script:
    def __init__(self, wanted: Collection[str]) -> None:
        self._wanted = wanted
        self._struct = "mpc"
        self._variables: dict[str, Matrix] = {}

    def declare(self, header: list[Token]) -> None:
        if len(header) > 2 and header[2].text == "=":
            self._struct = header[1].text

    def fields(self) -> dict[str, Matrix]:
        # Version 1 cases have plain variables where later ones have a struct.
        has_struct = f"{self._struct}.bus" in self._variables
        names = {field: f"{self._struct}.{field}" if has_struct else field for field in self._wanted}
        return {field: self._variables[name] for field, name in names.items() if name in self._variables}

    def run(self, statement: list[Token]) -> None:
        first, last = statement[0], statement[-1]
        struct, _, field = first.text.partition(".")
        if struct == self._struct and field and field not in self._wanted:
            return
        if [token.text for token in statement] == ["define_constants"]:
            for function in _INDEX_NAMES:
                self._variables |= _indices(function)
        elif first.text == "[" and last.text in _INDEX_NAMES:
            names = [token.text for token in statement[:-1] if token.kind == "name" or token.text == "~"]
            self._variables |= dict(zip(names, _indices(last.text).values(), strict=False))
        elif first.kind == "name" and len(statement) > 2 and statement[1].text in ("=", "("):
            self._assign(first, Expression(statement[1:], self._variables))
        else:
            raise _refusal(first)

    def _assign(self, name: Token, rest: Expression) -> None:
        if rest.accept("="):
            value = rest.value()
        elif name.text in self._variables:
            value = self._variables[name.text].copy()
            cells = rest.cells(value)
            rest.expect("=")
            part, shape = rest.value(), value[cells].shape
            if part.size != 1 and part.squeeze().shape != value[cells].squeeze().shape:
                raise rest.error("the two sides of this assignment differ in shape")
            value[cells] = part if part.size == 1 else part.reshape(shape)
        else:
            raise _refusal(name)
        rest.expect("")
        self._variables[name.text] = value


def _refusal(first: Token) -> ScriptError:
    return ScriptError(first.line, f'a statement that starts with "{first.text[:40]}" cannot be applied')


def _indices(function: str) -> dict[str, Matrix]:
    indices, number = {}, 0
    for entry in _INDEX_NAMES[function].split():
        name, _, given = entry.partition("=")
        number = int(given or number + 1)
        indices[name] = np.array([[float(number)]])
    return indices
