"""What a service does not need stays out of its memory."""

import subprocess
import sys

START = """
import sys
import edge_ctrl.cli.main, edge_ctrl.cli.serving, edge_ctrl.runtime.devices.modbus_factory
import edge_ctrl.runtime.process.service_process
print(*sys.modules)
"""


def test_the_service_leaves_out_the_libraries_that_it_can_do_without():
    done = subprocess.run([sys.executable, "-c", START], capture_output=True, text=True, check=True)
    assert not set(done.stdout.split()) & {"difflib", "numpy.random", "pymodbus", "serial", "statistics"}
