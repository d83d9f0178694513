"""Hands a script to OpenDSS line by line, leaving out whatever would write a file or start a program.

A script can export, plot, open an editor and load libraries. So only the commands that build or solve a
circuit are passed on, and OpenDSS's own tokeniser says what each line holds.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from dss import DSS, IDSS, DSSException

from edge_ctrl.problems import InputError, Problem, first_few
from edge_ctrl.textfile import MIB, read_text

_EDITS = {"new", "edit", "batchedit", "more", "m", "~"}
_SETTINGS = {"set", "solve"}
_OTHER_CHANGES = {
    *("clear", "clearall", "select", "enable", "disable", "open", "close", "remove", "reconductor", "var"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "reprocessbuses", "allocateloads"),
}
# To leave these out would give another circuit than the script means.
_REFUSED = {"makeposseq", "reduce", "rephase", "estimate", "capacity", "newactor", "clone", "obfuscate"}
_LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
_WRITING = {
    *("debugtrace", "tracecontrol", "datapath", "demandinterval", "diverbose", "log", "recorder", "querylog"),
    *("overloadreport", "voltexceptionreport", "showexport", "editor", "casename", "registryupdate"),
    *("parallel", "activeactor", "cpu"),
}
# The other modes, such as harmonics and autoadd, write files.
_PLAIN_MODE = re.compile(r"s|da|du|di|y|t", re.IGNORECASE)
_CLASSES_THAT_SAVE = {"loadshape", "tshape", "priceshape", "monitor", "energymeter"}
# A name may have spaces only between quotes.
_FILE_NAME = re.compile(
    r"""(file\s*=\s*["']?)(?![/\\])((?<=["'])[^"']+|[^\s,"')\]}]+)""", flags=re.IGNORECASE
)
_LARGEST_FILE = 64 * MIB
_MOST_FILES = 10_000
_DEEPEST_REDIRECT = 30

_Parameters = list[tuple[str, str]]


def new_engine() -> IDSS:
    engine: IDSS = DSS.NewContext()
    engine.AllowChangeDir = engine.AllowEditor = engine.AllowDOScmd = engine.AllowForms = False
    return engine


class Script:
    """Builds the circuit in `engine`."""

    def __init__(self, path: Path, notes: list[str]) -> None:
        self.engine = new_engine()
        self.ends_solved = self.sets_a_bus_base = False
        executive = self.engine.Executive
        self._commands = [executive.Command(at + 1).lower() for at in range(executive.NumCommands)]
        self._options = [executive.Option(at + 1).lower() for at in range(executive.NumOptions)]
        self._properties: dict[str, list[str]] = {}
        self._left_out: dict[str, None] = {}
        self._files = 0
        self._folder = path.parent
        self._run_file(path, depth=0)
        if self._left_out:
            notes.append(
                f"{path}: these build no circuit, and were left out: {first_few([*self._left_out])}."
            )

    def _run_file(self, path: Path, depth: int) -> None:
        self._files += 1
        if depth > _DEEPEST_REDIRECT or self._files > _MOST_FILES:
            raise InputError(Problem(path, "", "is redirected to without end", "Remove the loop."))
        text = read_text(path, max_bytes=_LARGEST_FILE)
        self._enter(path.parent)
        for number, line in _lines(text):
            try:
                self._run_line(line, depth)
            except (DSSException, _LineError) as error:
                cause = " ".join(str(error.args[-1]).split())[:300]
                mend = "Correct the line, or remove it."
                raise InputError(Problem(path, f"line {number}", cause, mend)) from None

    def _run_line(self, line: str, depth: int) -> None:
        command, parameters = self._understood(line)
        if command in ("redirect", "compile"):
            folder = self._folder
            if not (path := _located(folder, parameters[0][1] if parameters else "")).exists():
                raise _LineError(f'there is no file "{path}"')
            self._run_file(path, depth + 1)
            if command == "redirect":
                self._enter(folder)
        elif command == "cd" and parameters and _located(self._folder, parameters[0][1]).is_dir():
            self._enter(_located(self._folder, parameters[0][1]))
        elif command in _EDITS | _SETTINGS | _OTHER_CHANGES:
            self.engine.Text.Command = self._with_files_located(self._without_writing(line))
            self.ends_solved = command == "solve" or (self.ends_solved and command == "set")
            self.sets_a_bus_base |= command == "setkvbase"
        elif command in _REFUSED:
            raise _LineError(f'the command "{command}" is not supported')
        elif command:
            self._left_out[command] = None

    def _understood(self, line: str) -> tuple[str, _Parameters]:
        """The command's full name, and its parameters. The command is empty for a comment."""
        parser, parameters = self.engine.Parser, []
        parser.CmdString = line
        # OpenDSS stops at the first empty value too.
        while (parameter := (parser.NextParam.lower(), parser.StrValue))[1]:
            parameters.append(parameter)
        if not parameters:
            return "", []
        (name, value), others = parameters[0], parameters[1:]
        if name:
            owner, _, name = name.rpartition(".")
            return ("edit", [("", owner), (name, value), *others]) if owner else ("more", parameters)
        if not (command := _completed(value.lower(), self._commands)):
            raise _LineError(f'OpenDSS has no command "{value[:40]}"')
        return command, others

    def _without_writing(self, line: str) -> str:
        """The line without the settings that write. Those that cannot be taken out of it are refused."""
        for spelt, name in list(self._writing(line)):
            if spelt:
                value = r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*]|[^\s,]+)"""
                line = re.sub(rf"(?<![^\s,]){re.escape(spelt)}\s*=\s*{value}", "", line, flags=re.IGNORECASE)
            self._left_out[name] = None
        for _, name in self._writing(line):
            raise _LineError(f'"{name}" could write a file')
        return line

    def _writing(self, line: str) -> Iterator[tuple[str, str]]:
        """Each setting that could write: its name as the line spells it, if it does, and in full."""
        command, parameters = self._understood(line)
        kind, names = "", self._options if command in _SETTINGS else []
        if command in _EDITS:
            kind, parameters = self._edited_class(command, parameters)
            names = self._properties_of(kind)
        at = -1
        for spelt, value in parameters:
            # A value without a name is for the property after the last one.
            at = (names.index(name) if (name := _completed(spelt, names)) else -1) if spelt else at + 1
            name = names[at] if 0 <= at < len(names) else ""
            if name in _LIBRARIES:
                raise _LineError(f'"{name}" would load a program')
            saves = name == "action" and kind in _CLASSES_THAT_SAVE and value[0] not in "nN"
            is_odd_mode = name == "mode" and not kind and not _PLAIN_MODE.match(value)
            if saves or is_odd_mode or (name in _WRITING and value.lower() not in ("no", "false")):
                yield spelt, name

    def _edited_class(self, command: str, parameters: _Parameters) -> tuple[str, _Parameters]:
        kind = ""
        if command in ("new", "edit", "batchedit") and parameters:
            if parameters[0][1].startswith("@"):
                raise _LineError("a variable cannot stand for an element's class")
            owner, dot, _ = parameters[0][1].lower().partition(".")
            kind, parameters = owner if dot else "", parameters[1:]
        return kind or self.engine.ActiveClass.ActiveClassName.lower(), parameters

    def _properties_of(self, kind: str) -> list[str]:
        """In order. Only an element can tell them, so a blank one is made in an engine of its own."""
        if kind not in self._properties:
            engine = new_engine()
            engine.Text.Command = "new circuit.blank"
            # A blank control is an error, since it controls nothing, but it is made all the same.
            with suppress(DSSException):
                engine.Text.Command = f"new {kind}.blank" if kind.replace("_", "").isalnum() else ""
            self._properties[kind] = [*map(str.lower, engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames)]
        return self._properties[kind]

    def _with_files_located(self, line: str) -> str:
        def located(match: re.Match[str]) -> str:
            found = _located(self._folder, match[2])
            return match[1] + "/".join(found.parts[-len(_parts(match[2])) :]) if found.is_file() else match[0]

        return _FILE_NAME.sub(located, line)

    def _enter(self, folder: Path) -> None:
        """Make it the folder in which OpenDSS looks for data files. That of the process stays as it is."""
        self._folder = folder
        self.engine.DataPath = str(folder.resolve())


class _LineError(Exception):
    """A line that is not passed on. The message gives the cause."""


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers. As in OpenDSS, a block comment takes whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        in_comment = in_comment or line.startswith("/*")
        if not in_comment and line.strip():
            yield number, line
        in_comment = in_comment and "*/" not in line


def _completed(start: str, names: Sequence[str]) -> str:
    """OpenDSS takes the first name that begins with what was typed."""
    return start if start in names else next((name for name in names if name.startswith(start)), "")


def _parts(name: str) -> list[str]:
    return [part for part in re.split(r"[/\\]", name) if part not in ("", ".")]


def _located(folder: Path, name: str) -> Path:
    """Most scripts were written on Windows, which takes backslashes and ignores letter case."""
    path = Path("/") if name.startswith("/") else folder
    for part in _parts(name):
        with suppress(OSError):
            if not (path / part).exists():
                alike = (part.casefold(), f"{part.casefold()}.dss")
                part = next((each.name for each in path.iterdir() if each.name.casefold() in alike), part)
        path /= part
    return path
