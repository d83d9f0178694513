"""A real mosquitto on a loopback port.

with Broker(tmp_path, tls=True, users={"site": "secret"}) as broker:
    ...  # broker.url, broker.port, broker.certificates.ca_file
    broker.kill()
    broker.start()  # on the same port, having forgotten everything
"""

import random
import signal
import subprocess
import time
from pathlib import Path

from tests.support.programs import require_program

HOST = "127.0.0.1"
# Below the kernel's range for outgoing connections, so that none takes the port while the broker is down.
_PORTS = range(20000, 32000)


class Certificates:
    """A new authority, and the certificates it signs for a broker and a client."""

    def __init__(self, folder, server_name=f"IP:{HOST}", parent=None):
        """With `parent`, which is another of these, the authority is an intermediate one."""
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        by_parent = parent.signing if parent else ()
        name = "intermediate" if parent else "ca"
        self.ca_file, ca_key = self._issue(name, *by_parent, "-addext", "keyUsage=critical,keyCertSign")
        self.signing = ("-CA", self.ca_file, "-CAkey", ca_key)
        signed = (*self.signing, "-addext", "basicConstraints=CA:FALSE")
        self.server_cert_file, self.server_key_file = self._issue(
            "server", *signed, "-addext", f"subjectAltName={server_name}"
        )
        self.cert_file, self.key_file = self._issue("client", *signed)

    def _issue(self, name, *options):
        cert, key = self._folder / f"{name}.crt", self._folder / f"{name}.key"
        request = "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1".split()  # noqa: SIM905
        files = ("-subj", f"/CN={name}", "-out", cert, "-keyout", key)
        subprocess.run(
            [require_program("openssl"), *request, *files, *options], check=True, capture_output=True
        )
        return cert, key


class RecipeCertificates:
    """As the manual page mosquitto-tls makes them: no key usage, and "localhost" only as the common name."""

    def __init__(self, folder):
        folder.mkdir(parents=True)
        new_key = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
        for step in (
            f"req -new -x509 -days 2 -extensions v3_ca {new_key} -subj /CN=ca -keyout ca.key -out ca.crt",
            f"req -new {new_key} -subj /CN=localhost -keyout server.key -out server.csr",
            "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -days 2 -out server.crt",
        ):
            subprocess.run(
                [require_program("openssl"), *step.split()], cwd=folder, check=True, capture_output=True
            )
        self.ca_file = folder / "ca.crt"
        self.server_cert_file, self.server_key_file = folder / "server.crt", folder / "server.key"


class Broker:
    def __init__(
        self,
        folder,
        *,
        tls=False,
        client_certificates=False,
        users=None,
        certificates=None,
        logs_packets=False,
    ):
        """`users` maps names to passwords."""
        self._program = require_program("mosquitto")
        self._folder = Path(folder) / "mosquitto"
        self._folder.mkdir(parents=True, exist_ok=True)
        self._process = None
        self.port = None
        self.log_file = self._folder / "log"
        self.certificates = certificates or (Certificates(self._folder) if tls else None)
        self._settings = [
            *self._tls_settings(client_certificates),
            *self._access_settings(users),
            "set_tcp_nodelay true",
            "log_dest stderr",
            *(["log_type all"] if logs_packets else []),
            # Started by root it would become a user who cannot read the test's folder.
            "user root",
        ]

    @property
    def url(self):
        return f"{'mqtts' if self.certificates else 'mqtt'}://{HOST}:{self.port}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        if self.port is not None:
            assert self._launch(), self.log_file.read_text()
            return
        for self.port in random.SystemRandom().sample(_PORTS, 20):
            if self._launch():
                return
        raise AssertionError(self.log_file.read_text())

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None

    def restart(self):
        self.kill()
        self.start()

    def freeze(self):
        """Keep every connection open, and answer on none."""
        self._process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self._process.send_signal(signal.SIGCONT)

    def connections(self):
        """How many clients have logged in since the last start."""
        return self.log_file.read_text().count("New client connected")

    def _launch(self):
        settings = self._folder / "mosquitto.conf"
        settings.write_text("\n".join([f"listener {self.port} {HOST}", *self._settings, ""]))
        with self.log_file.open("wb") as log:
            self._process = subprocess.Popen([self._program, "-c", settings], stdout=log, stderr=log)
        deadline_s = time.monotonic() + 20
        while self._process.poll() is None and time.monotonic() < deadline_s:
            if " running" in self.log_file.read_text():
                return True
            time.sleep(0.005)
        self.kill()
        return False

    def _tls_settings(self, client_certificates):
        if self.certificates:
            yield f"cafile {self.certificates.ca_file}"
            yield f"certfile {self.certificates.server_cert_file}"
            yield f"keyfile {self.certificates.server_key_file}"
            yield f"require_certificate {str(client_certificates).lower()}"

    def _access_settings(self, users):
        yield f"allow_anonymous {str(not users).lower()}"
        if users:
            passwords = self._folder / "passwords"
            passwords.write_text("".join(f"{name}:{password}\n" for name, password in users.items()))
            passwords.chmod(0o600)
            subprocess.run([require_program("mosquitto_passwd"), "-U", passwords], check=True)
            yield f"password_file {passwords}"
