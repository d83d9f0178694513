import subprocess
import sys

SCRIPT = """
from edge_ctrl.cli.logs import flush_logs, log_to_stderr
log_to_stderr()
import logging, aiomqtt.client
aiomqtt.client.MQTT_LOGGER.error("from the library")
logging.getLogger("edge_ctrl").error("from the service")
flush_logs()
"""


def test_the_library_stays_quiet_although_it_is_imported_after_the_log_is_set_up():
    log = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True).stderr
    assert ("from the service" in log, "from the library" in log) == (True, False)
