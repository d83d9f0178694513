"""What a service does not need stays out of its memory."""

import re
import signal
import ssl
import subprocess
import sys
from pathlib import Path

from tests.control_room.rig import webhook_receiver, with_control_room
from tests.process.running import run, under_control, write_site
from tests.support.bench import make_bench
from tests.support.broker import Certificates
from tests.support.waiting import until

NAMES_ITS_IMPORTS = [sys.executable, "-X", "importtime", "-m", "edge_ctrl"]
NOT_NEEDED = {"_ssl", "difflib", "numpy.random", "paho", "pymodbus", "rich", "serial", "statistics"}


def mapped_files(process):
    return Path(f"/proc/{process.pid}/maps").read_text()


async def test_the_service_leaves_out_the_libraries_that_it_can_do_without(tmp_path):
    async with make_bench(3) as bench:
        site = write_site(bench, tmp_path, http={"listen": "127.0.0.1:0"})
        async with run(site, NAMES_ITS_IMPORTS) as process:
            await under_control(bench)
            imported = set(re.findall(r"^import time:.*\| +(\S+)$", process.log(), re.MULTILINE))
            assert "numpy" in imported
            assert not imported & NOT_NEEDED
            assert "libcrypto" not in mapped_files(process)


async def test_a_reload_can_bring_tls_to_a_service_that_began_without_it(tmp_path):
    certificates, tls = Certificates(tmp_path / "tls"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificates.server_cert_file, certificates.server_key_file)
    async with make_bench(3) as bench, webhook_receiver(tls=tls) as receiver:
        site = write_site(bench, tmp_path)
        async with run(site) as process:
            await under_control(bench)
            with_control_room(site, {"webhook": {"url": receiver.url, "ca_file": certificates.ca_file}})
            process.send_signal(signal.SIGHUP)
            await until(lambda: "reloaded" in process.log(), "the reload")
            bench.start_fault("pv02", "hang")
            await until(lambda: any("pv02" in post.text for post in receiver.taken), "an alarm", 30)


def test_a_python_that_has_its_digests_only_from_openssl_keeps_them():
    script = """
import sys
sys.modules.update(dict.fromkeys(["_md5", "_sha1", "_sha2", "_sha256", "_sha512", "_sha3"]))
from edge_ctrl.runtime.process.openssl import defer_openssl
defer_openssl()
import hashlib, secrets
print(hashlib.sha256().hexdigest()[:8], "_ssl" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.stdout, done.stderr) == ("e3b0c442 False\n", "")
