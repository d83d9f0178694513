"""TOML files far beyond any real one. Each is refused with its cause, within a gateway's memory."""

import resource

import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.config.toml.syntax import parse_toml
from tests.files.oversized import OVERSIZED, READERS, device_tables
from tests.support.programs import edge_ctrl


def cap_memory():
    resource.setrlimit(resource.RLIMIT_AS, (1536 * 2**20, 1536 * 2**20))


def refusal(folder, reader, text):
    result = edge_ctrl(*READERS[reader](folder, text), preexec_fn=cap_memory, timeout_s=60)
    assert (result.returncode, "Traceback" in result.stderr) == (2, False), result.stderr[-500:]
    assert len(result.stderr) < 50_000
    return result.stderr


@pytest.mark.parametrize("form", OVERSIZED)
def test_an_oversized_site_file_is_refused_with_its_cause(tmp_path, form):
    text, cause = OVERSIZED[form]
    assert cause in refusal(tmp_path, "site", text())


@pytest.mark.parametrize("form", ["dotted-key", "unknown-keys"])
@pytest.mark.parametrize("reader", [reader for reader in READERS if reader != "site"])
def test_every_other_toml_file_has_the_same_limits(tmp_path, reader, form):
    text, cause = OVERSIZED[form]
    assert cause in refusal(tmp_path, reader, text())


def test_the_largest_site_loads(tmp_path):
    keys = "rated_kw = 10.0\nrated_kva = 11.0\nq_max_kvar = 4.4\nweight = 1.5\nunit = 1\n"
    (tmp_path / "site.toml").write_text(device_tables("inverter", 2000, keys) + device_tables("meter", 2000))
    site = load_site(tmp_path / "site.toml")
    assert (len(site.inverters), len(site.meters)) == (2000, 2000)


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_texts_and_comments_do_not_count_as_structure(tmp_path, quote):
    content = "a." * 50 + "[{" * 50 + "9" * 500 + "#\u00a0"
    (tmp_path / "file.toml").write_text(f"# it's {content}\nkey\u00a0= {quote}{content}{quote} # {content}")
    assert parse_toml(tmp_path / "file.toml") == {"key": content}
