"""Fixtures for a scenario on a street of two inverters."""

import pytest

CASE = """function mpc = street
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    1  3  0     0     0  0  1  1  0  0.4  1  1.1  0.9;
    5  1  0.01  0.003 0  0  1  1  0  0.4  1  1.1  0.9;
    9  1  0.02  0.006 0  0  1  1  0  0.4  1  1.1  0.9;
];
mpc.gen = [1 0 0 1 -1 1.01 1 1 1 0];
mpc.branch = [
    1  5  4  2  0  0 0 0  0  0  1;
    5  9  6  2  0  0 0 0  0  0  1;
];
"""
INVERTERS = "name,bus,rated_kw,q_max_kvar\nnear,5,40,10\nfar,9,80,20\n"


@pytest.fixture
def street(tmp_path):
    """Writes a scenario on a 400 V street that overvolts in full sun. Keywords name CSV files."""

    def write(toml="", case=CASE, **tables):
        (tmp_path / "feeder.m").write_text(case, encoding="utf-8")
        lines = ['feeder = "feeder.m"']
        for name, text in ({"inverters": INVERTERS} | tables).items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
            lines.append(f'{name} = "{name}.csv"')
        path = tmp_path / "scenario.toml"
        path.write_text("\n".join([*lines, toml]), encoding="utf-8")
        return path

    return write


@pytest.fixture
def case():
    return CASE
