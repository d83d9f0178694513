import doctest
import re
from importlib import import_module
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "paper.md"


def test_the_examples_give_what_the_page_shows():
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert attempted
    assert not failed


def test_the_page_lists_exactly_the_public_names():
    rows = re.findall(r"^\| `((?:edge_ctrl|simulators)\.[\w.]+)` \| (.*) \|$", PAGE.read_text("utf-8"), re.M)
    assert len(rows) == 5
    for module, names in rows:
        assert sorted(re.findall(r"\w+", names)) == import_module(module).__all__
