"""What the product declares: its commands, the keys of its TOML files, and its Python API."""

import ast
import inspect
from importlib import import_module
from pathlib import Path

import click

import edge_ctrl
from tests.support.programs import cli

# The only internal names in this folder. Correct them when a model moves.
FILE_MODELS = {
    "site": "edge_ctrl.config.site:Site",
    "relay": "edge_ctrl.config.relay:RelayFile",
    "scenario": "edge_ctrl.lab.scenario.keys:ScenarioFile",
    "register_map": "edge_ctrl.config.connections.register_map:RegisterMapFile",
    "topic_map": "edge_ctrl.config.connections.topic_map:TopicMap",
}
PYTHON_API = {
    "edge_ctrl.control.paper.updates": ["Objective", "standard_update", "ridge_update", "lasso_update"],
    "edge_ctrl.control.paper.optima": ["optimum", "robust_ridge", "robust_lasso", "RobustOptimum"],
    "edge_ctrl.control.paper.regularizers": ["ridge_regularizer", "lasso_regularizer"],
    "edge_ctrl.control.paper.tracking": ["TrackingTheorem", "StepConstants", "Tracking"],
    "simulators.linear": ["LinearPlant", "Run", "drift"],
}
_METHODS = {
    "Objective": ["cost", "gradient"],
    "TrackingTheorem": ["at", "track"],
    "LinearPlant": ["disturbance", "run"],
}
LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minItems", "minLength")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxItems", "maxLength")


def parameters_of_commands():
    """By "COMMAND --option", or by "COMMAND 1" for its first argument."""
    context, found = click.Context(cli), {}
    for name in cli.list_commands(context):
        position = 0
        for parameter in cli.get_command(context, name).params:
            is_option, info = isinstance(parameter, click.Option), parameter.to_info_dict()
            position += not is_option
            facts = {
                "required": parameter.required,
                "default": info["default"] if isinstance(info["default"], int | float | str) else None,
                "is_flag": info.get("is_flag", False),
                "repeats": parameter.multiple or parameter.nargs < 0,
                "choices": list(info["type"].get("choices", ())),
                "minimum": info["type"].get("min"),
                "maximum": info["type"].get("max"),
            }
            for spelling in parameter.opts if is_option else [position]:
                found[f"{name} {spelling}"] = _without_blanks(facts)
    return found


def keys_of_file(kind):
    """By dotted key: its types, its choices, its bounds, its default, and whether it is required."""
    module, _, name = FILE_MODELS[kind].partition(":")
    schema, found = getattr(import_module(module), name).model_json_schema(), {}

    def visit(node, path):
        facts = found.setdefault(path, {})
        if "$ref" in node:
            visit(schema["$defs"][node["$ref"].rpartition("/")[2]], path)
        for member in node.get("anyOf", []) + node.get("allOf", []):
            visit(member, path)
        _add_facts(facts, node)
        for key, inner in node.get("properties", {}).items():
            visit(inner, f"{path}.{key}")
        for key in node.get("required", []):
            found[f"{path}.{key}"]["required"] = True
        for key, mark in (("items", "[]"), ("additionalProperties", ".*")):
            if isinstance(node.get(key), dict):
                visit(node[key], path + mark)

    visit(schema, "")
    return {path[1:]: facts for path, facts in found.items() if path}


def _add_facts(facts, node):
    facts.update({key: node[key] for key in (*LOWER_BOUNDS, *UPPER_BOUNDS) if key in node})
    if node.get("default") is not None and not isinstance(node["default"], dict):
        facts["default"] = node["default"]
    if choices := node.get("enum", [node["const"]] if "const" in node else []):
        facts["choices"] = facts.get("choices", []) + choices
    elif node.get("type", "null") != "null":
        facts["types"] = sorted({*facts.get("types", []), node["type"]})


def signatures():
    """For each documented function, class and method: the name, kind and default of each parameter."""
    found = {}
    for module, names in PYTHON_API.items():
        for name in names:
            member = getattr(import_module(module), name)
            found[f"{module}.{name}"] = _parameters(member)
            for method in _METHODS.get(name, []):
                found[f"{module}.{name}.{method}"] = _parameters(getattr(member, method))
    return found


def words_in_the_source():
    """Every text constant, and every member of an enumeration in lower case."""
    words = set()
    for file in Path(edge_ctrl.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                words.add(node.value)
            elif isinstance(node, ast.ClassDef):
                members = (each.targets[0] for each in node.body if isinstance(each, ast.Assign))
                words.update(each.id.lower() for each in members if isinstance(each, ast.Name))
    return words


def _parameters(function):
    return [
        [each.name, each.kind.name.lower(), None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def _without_blanks(facts):
    return {
        key: value for key, value in facts.items() if value is not None and value is not False and value != []
    }
