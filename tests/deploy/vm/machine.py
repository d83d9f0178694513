"""What the trials in guest.py use to drive the machine, and to watch its simulated inverters."""

import subprocess
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

CONFIG, BENCH, STATE = Path("/etc/edge-ctrl"), Path("/run/bench"), Path("/var/lib/edge-ctrl")
SITE, CURRENT = CONFIG / "site.toml", Path("/opt/edge-ctrl/current")
UNITS = ("edge-ctrl", "edge-ctrl-relay")
_BROKER = 'url = "mqtt://localhost:1883"\nusername = "site"\npassword_credential = "mqtt-password"\n'


def sh(command, status=0):
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert status in (None, done.returncode), f"{command}: exit {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout.strip()


def until(condition, what):
    deadline_s = time.monotonic() + 150
    while not condition():
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(1)


def show(key, unit="edge-ctrl"):
    return sh(f"systemctl show --value -p {key} {unit}")


def kill(signal, unit="edge-ctrl"):
    sh(f"kill -{signal} {show('MainPID', unit)}")


def is_listening(port):
    return f":{port:04X} 00000000:0000" in Path("/proc/net/tcp").read_text()


def as_operator(command, options=""):
    return sh(f"umask 077; setpriv --reuid op --regid op --init-groups edge-ctrl {command} {SITE} {options}")


def bench_log():
    """For each second so far: the highest voltage, the total power, and who has a command in force."""
    rows = [line.split() for line in (BENCH / "log").read_text().splitlines()]
    return [(float(v_pu), float(p_kw), set(names)) for v_pu, p_kw, *names in rows]


def commanded():
    return bench_log()[-1][2]


def power_kw():
    return bench_log()[-1][1]


def until_all_commanded():
    until(lambda: len(commanded()) == 3, "commands on all three inverters")


@contextmanager
def setpoints_kept():
    """The feeder is at 1.10 p.u. without control."""
    until(lambda: all(v_pu < 1.05 and len(names) == 3 for v_pu, _, names in bench_log()[-5:]), "the band")
    start = len(bench_log())
    yield
    time.sleep(10)
    rows = bench_log()[start:]
    highest_pu, fewest = max(row[0] for row in rows), min(len(row[2]) for row in rows)
    print(f"    over {len(rows)} s: at most {highest_pu} p.u., and at least {fewest} inverters commanded")
    assert (highest_pu < 1.055, fewest) == (True, 3)


@contextmanager
def site_file(text):
    """Reload with this text, and afterwards with the earlier one."""
    earlier = SITE.read_text()
    try:
        SITE.write_text(text)
        sh("systemctl reload edge-ctrl")
        yield
    finally:
        SITE.write_text(earlier)
        sh("systemctl reload edge-ctrl")


def bench_inverters():
    return tomllib.loads((BENCH / "site.toml").read_text())["inverter"]


def start_bench_and_broker():
    # The bench has a copy of the program, which the upgrades and the removal leave alone.
    sh(f"cp -al {CURRENT}/. /opt/bench")
    sh(f"systemd-run --unit bench /opt/bench/bin/python /mnt/inverters.py {BENCH}")
    sh("cd /etc/mosquitto && mosquitto_passwd -b -c passwords site secret && chown mosquitto passwords")
    sh("echo password_file /etc/mosquitto/passwords >/etc/mosquitto/conf.d/login.conf")
    sh("echo 127.0.0.1 localhost >/etc/hosts && systemctl restart mosquitto")
    until(lambda: (BENCH / "log").exists() and bench_log(), "the bench")


def write_configuration():
    first, second, third = bench_inverters()

    def entry(table):
        return f'[[inverter]]\nname = "{table["name"]}"\nv_nominal_v = {table["v_nominal_v"]}\n'

    def modbus(table):
        return f'{entry(table)}url = "{table["url"]}"\n'

    watchdog = "[watchdog]\nrevert_after_s = 3600\nhang_after_s = 600\n"
    head = 'mode = "active"\nstate_dir = "/var/lib/edge-ctrl{}"\n' + watchdog
    relayed = (
        f'{entry(third)}driver = "mqtt"\n{_BROKER}topic = "east/pv03"\nrated_kw = 1000\nq_max_kvar = 300\n'
    )
    control = '[control]\nperiod_s = 2.0\nsensitivity = "sensitivity.csv"\n[history]\nbatch_s = 10\n'
    SITE.write_text(head.format("") + control + modbus(first) + modbus(second) + relayed)
    (CONFIG / "relay.toml").write_text(
        f'{head.format("-relay")}[mqtt]\n{_BROKER}topic = "east"\n{modbus(third)}'
    )
    sh(f"cp {BENCH}/sensitivity.csv {CONFIG} && echo secret >{CONFIG}/credentials/mqtt-password")
