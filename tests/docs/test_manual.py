"""The manual names every key and option, and points only at things that exist."""

import re
from pathlib import Path

import click
import pytest

from edge_ctrl.cli.main import cli
from edge_ctrl.config.site import Site
from edge_ctrl.config.toml.shape import field_keys, homes
from edge_ctrl.control.signals import Alarm
from edge_ctrl.observe.severity import SEVERITY_OF
from tests.docs import makes_table

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_key_of_the_site_file_is_documented():
    keys = {key for _, model in homes(Site) for key in field_keys(model)}
    assert {key for key in keys if not re.search(rf"`\[*{key}\b", MANUAL)} == set()


def test_every_command_and_option_is_documented():
    context = click.Context(cli)
    for name in cli.list_commands(context):
        assert re.search(rf"`(edge-ctrl )?{name}\b", (ROOT / "docs/commands.md").read_text())
        options = [each for each in cli.get_command(context, name).params if isinstance(each, click.Option)]
        assert [each.opts[0] for each in options if not each.hidden and each.opts[0] not in MANUAL] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
    for path, name in re.findall(r"`(?:tests/)?([\w/]+\.py)::(\w+)`", page.read_text()):
        assert f"def {name}(" in (ROOT / "tests" / path).read_text()


def test_each_behaviour_from_the_field_names_tests_that_exist():
    tests = "".join(path.read_text() for path in ROOT.glob("tests/**/*.py"))
    rows = re.findall(
        r"^\|(?:[^|\n]*\|){3}([^|\n]*)\|$", (ROOT / "docs/devices.md").read_text(), re.MULTILINE
    )
    names = re.findall(r"`(\w+)`", " ".join(rows))
    assert names
    assert [name for name in names if not re.search(rf"def test_\w*{name}", tests)] == []


def test_the_table_of_makes_is_that_of_the_shipped_maps():
    assert makes_table.PAGE.read_text() == makes_table.page_with_table(), "python -m tests.docs.makes_table"


def test_the_developers_page_names_files_that_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", (ROOT / "docs/development.md").read_text())
    folders = ["", "edge_ctrl", "edge_ctrl/control", "edge_ctrl/runtime", "edge_ctrl/cli"]
    assert paths
    assert [path for path in paths if not any((ROOT / home / path).exists() for home in folders)] == []


def test_every_alarm_has_a_severity_and_the_same_one_in_the_manual():
    source = "".join(path.read_text() for path in ROOT.glob("edge_ctrl/**/*.py"))
    raised = {
        *re.findall(r'(?:alarms|board)\.set\(\s*"(\w+)"', source),
        *(each.name.lower() for each in Alarm),
    }
    assert raised - SEVERITY_OF.keys() == set(), "list these in edge_ctrl/observe/severity.py"
    table = (ROOT / "docs/operation.md").read_text().partition("| Kind | Severity |")[2].partition("\n\n")[0]
    rows = re.findall(r"^\| (`.*?) \| (\w+) \| .+ \| .+ \|$", table, re.MULTILINE)
    documented = {kind: severity for kinds, severity in rows for kind in re.findall(r"`(\w+)`", kinds)}
    assert documented == SEVERITY_OF
