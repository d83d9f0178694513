"""What a service does not need stays out of its memory."""

import subprocess
import sys

START = """
import os, sys
os.environ.pop("PYDANTIC_DISABLE_PLUGINS", None)
from edge_ctrl.cli.main import switch_off_plugins
switch_off_plugins()
import edge_ctrl.cli.serving, edge_ctrl.runtime.devices.modbus_factory
import edge_ctrl.runtime.process.service_process
from edge_ctrl.config.control import ControlConfig
assert ControlConfig(period_s=2.0).period_s == 2
"""


def printed_after_a_start(code):
    done = subprocess.run([sys.executable, "-c", START + code], capture_output=True, text=True, check=True)
    return set(done.stdout.split())


def test_the_service_leaves_out_the_libraries_that_it_can_do_without():
    assert not printed_after_a_start("print(*sys.modules)") & {"difflib", "pymodbus", "serial", "statistics"}


def test_pydantic_gets_its_real_loader_of_plugins_if_it_wants_more_than_the_list():
    code = "from pydantic.plugin._loader import PYDANTIC_ENTRY_POINT_GROUP as group; print(group)"
    assert printed_after_a_start(code) == {"pydantic"}
