import re
import tomllib

import pytest

from edge_ctrl.config.site import load_site
from edge_ctrl.config.toml.writer import toml_text
from edge_ctrl.problems import InputError
from tests.files.forms import ANY_TEXT

INVERTER = '[[inverter]]\nname = "Süd"\nurl = "tcp://192.0.2.1:502"\nunit = 3\nv_nominal_v = 230\n'
SITE = f'mode = "active"\nstate_dir = "state"\n[control]\nmethod = "lasso"\nperiod_s = 0.5\n{INVERTER}'

FORMS = {
    **ANY_TEXT,
    "capital-keys": lambda text: re.sub(r"(?m)^\[*\w+", lambda key: key[0].upper(), text).encode(),
    "capital-choices": lambda text: text.replace("active", "Active").replace("lasso", " LASSO").encode(),
    "hyphens-in-keys": lambda text: text.replace("_", "-").encode(),
    "no-break-spaces": lambda text: text.replace(" = ", "\u00a0=\u00a0").encode(),
    "tabs": lambda text: text.replace("\n", "\n\t").replace(" = ", "\t=\t").encode(),
    "whole-number-with-point": lambda text: text.replace("= 3", "= 3.0").encode(),
}


@pytest.fixture
def problems(tmp_path):
    def problems(text):
        path = tmp_path / "site.toml"
        path.write_text(text)
        with pytest.raises(InputError) as caught:
            load_site(path)
        return [str(problem).removeprefix(f"{path}: ") for problem in caught.value.problems]

    return problems


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_site(tmp_path, form):
    (tmp_path / "site.toml").write_bytes(FORMS[form](SITE))
    site = load_site(tmp_path / "site.toml")
    assert (site.mode, site.state_dir) == ("active", tmp_path / "state")
    assert (site.control.method, site.control.period_s) == ("lasso", 0.5)
    assert [(each.name, each.unit, each.v_nominal_v) for each in site.inverters] == [("Süd", 3, 230)]


def test_every_problem_is_reported_at_once(problems):
    text = f"""
        [control]
        method = "rigde"
        period_s = "1"
        v_max_pu = 105
        [watchdog]
        fallback_p_pct = 50
        {INVERTER.replace("v_nominal_v", "v_nominal")}
        [[inverter]]
        url = "tcp://192.0.2.2:502"
        v_nominal_v = nan
    """
    assert set(problems(text)) == {
        '[control]: method is "rigde", but must be "standard", "ridge" or "lasso". Did you mean "ridge"?',
        '[control]: period_s is "1", but must be a number. Remove the quotes.',
        "[control]: v_max_pu is 105, but must be at most 1.5. Check the value and its unit.",
        '[watchdog]: fallback_p_pct has no effect with fallback = "release". '
        'Set fallback = "fixed", or remove the key.',
        'inverter "Süd": unknown key "v_nominal". Did you mean "v_nominal_v"?',
        "inverter 2: name is missing. Add it.",
        "inverter 2: v_nominal_v is nan, but must be a finite number. Correct it.",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period_s = 1", "It belongs in [control]."),
        ('[control]\nstate_dir = "x"', "It belongs at the top of the file"),
        ("[control]\nstale_afer_s = 1", 'Did you mean "stale_after_s", which belongs in [watchdog]?'),
        ('[control_room.mqtt]\ntopic = "x"', "or in [mqtt]"),
        ('[control_room.iec104]\nallowed_clients = "127.0.0.1"', "Put it in square brackets."),
        ("[contorl]", 'Did you mean "control"?'),
        ("[control]\nperiod = 1", 'Did you mean "period_s"?'),
        ("[control]\nperiod_s = 1\nPeriod_S = 2", "period_s is given twice"),
        ("[control]\nperiod_s = true", "period_s is true, but must be a number"),
        ("[meter]", "Write it as [[meter]]"),
        ("\n\nmode = active", "line 3 (mode): the text has no quotes"),
        ("a = 1,05", "line 1 (a): the number has a comma"),
        ("a = 230 V", "line 1 (a): the number has a unit"),
        ("a = True", "line 1 (a): this is not a TOML boolean"),
        ("a = “b”", "line 1 (a): the quotes are typographic"),
        ('a = "C:\\Users"', "line 1 (a): a backslash"),
        ("a =", "line 1 (a): the value is missing"),
        ("a = 1\na = 2", "line 2 (a): this key is given twice"),
        ("[control]\n[control]", "line 2: this table is given twice"),
        ("```toml", "line 1: this is a Markdown code fence"),
        pytest.param("a = " + "[" * 5000, "too deep", id="deep"),
        pytest.param("a = " + "9" * 5000, "too long", id="long"),
        pytest.param("#" * 5 * 2**20, "larger than the limit of 4 MiB", id="large"),
    ],
)
def test_a_slip_gets_its_place_and_mend(problems, text, message):
    (problem,) = problems(f"{text}\n{INVERTER}")
    assert message in problem


@pytest.mark.parametrize(
    "line",
    [
        'unit = "mqtt://user:hunter2@host"',
        'driver = "user:hunter2@host"',
        'url = "ftp://user:hunter2@host"',
        "url = mqtt://user:hunter2@host",
        'pasword = "hunter2"',
        'password = "hunter2',
    ],
)
def test_no_message_shows_a_secret(problems, line):
    assert "hunter2" not in "".join(problems(f'[[inverter]]\nname = "a"\nv_nominal_v = 230\n{line}\n'))


def test_problems_are_capped(problems):
    found = problems("[[inverter]]\n" * 100)
    assert len(found) == 51
    assert "more problems" in found[-1]


def test_written_toml_reads_back_whatever_a_text_holds():
    text = "".join(map(chr, range(256))) + "\U0001f31e"
    keys = {
        "control": {"gain": 1e-07, "on": True},
        "inverter": [{"name": text}, {"unit": 3}],
        "mode": "active",
    }
    assert tomllib.loads(toml_text(keys | {"state_dir": None})) == keys
