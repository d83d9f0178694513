"""Runs inside the machine that boot.sh starts, as root: an operator's whole day, under a real systemd.

The controller commands pv01 and pv02 over Modbus, and pv03 through a relay and a broker with a login.
Leases last an hour, so an inverter that is free again was released by edge-ctrl.
"""

import subprocess
import sys
import time
import tomllib
import traceback
from pathlib import Path

CONFIG, BENCH = Path("/etc/edge-ctrl"), Path("/run/bench")
SITE = CONFIG / "site.toml"
BROKER = 'url = "mqtt://localhost:1883"\nusername = "site"\npassword_credential = "mqtt-password"\n'


def sh(command, status=0):
    done = subprocess.run(command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert status in (None, done.returncode), f"{command}: exit {done.returncode}\n{done.stdout}"
    return done.stdout.strip()


def until(condition, what):
    deadline_s = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.5)


def show(key, unit="edge-ctrl"):
    return sh(f"systemctl show --value -p {key} {unit}")


def commanded():
    return set((BENCH / "commanded").read_text().split())


def until_all_commanded():
    until(lambda: len(commanded()) == 3, "commands on all three inverters")


def as_operator(command, status=0):
    return sh(f"umask 077; setpriv --reuid op --regid op --init-groups edge-ctrl {command} {SITE}", status)


def kill(signal, unit="edge-ctrl"):
    sh(f"kill -{signal} {show('MainPID', unit)}")


def write_configuration():
    first, second, third = tomllib.loads((BENCH / "site.toml").read_text())["inverter"]

    def entry(table):
        return f'[[inverter]]\nname = "{table["name"]}"\nv_nominal_v = {table["v_nominal_v"]}\n'

    def modbus(table):
        return f'{entry(table)}url = "{table["url"]}"\n'

    watchdog = "[watchdog]\nrevert_after_s = 3600\nhang_after_s = 600\n"
    head = 'mode = "active"\nstate_dir = "/var/lib/edge-ctrl{}"\n' + watchdog
    relayed = (
        f'{entry(third)}driver = "mqtt"\n{BROKER}topic = "east/pv03"\nrated_kw = 1000\nq_max_kvar = 300\n'
    )
    control = '[control]\nperiod_s = 2.0\nsensitivity = "sensitivity.csv"\n'
    SITE.write_text(head.format("") + control + modbus(first) + modbus(second) + relayed)
    (CONFIG / "relay.toml").write_text(
        f'{head.format("-relay")}[mqtt]\n{BROKER}topic = "east"\n{modbus(third)}'
    )
    sh(f"cp {BENCH}/sensitivity.csv {CONFIG} && echo secret >{CONFIG}/credentials/mqtt-password")


def installs_twice_without_a_network():
    sh("mkdir /root/bundle && tar -C /root/bundle --strip-components 1 -xf /mnt/*.tar.gz")
    # An emulated processor on a busy host can take minutes to start Python.
    for unit in ("edge-ctrl", "edge-ctrl-relay"):
        drop_in = Path(f"/etc/systemd/system/{unit}.service.d/slow.conf")
        drop_in.parent.mkdir()
        drop_in.write_text("[Service]\nTimeoutSec=10min\n")
    sh("/root/bundle/install.sh && /root/bundle/install.sh && useradd -G edge-ctrl op")
    sh("systemd-analyze verify --recursive-errors=no edge-ctrl.service edge-ctrl-relay.service")
    print("   ", sh("systemd-analyze security edge-ctrl | tail -1"))


def a_bad_configuration_is_not_restarted():
    sh("systemctl start edge-ctrl", status=1)
    until(lambda: show("ActiveState") == "failed", "the failure")
    assert (show("ExecMainStatus"), show("NRestarts")) == ("2", "0")


def both_units_command_inverters_without_root():
    sh(f"systemd-run --unit bench /opt/edge-ctrl/current/bin/python /mnt/inverters.py {BENCH}")
    sh("cd /etc/mosquitto && mosquitto_passwd -b -c passwords site secret && chown mosquitto passwords")
    sh("echo password_file /etc/mosquitto/passwords >/etc/mosquitto/conf.d/login.conf")
    sh("echo 127.0.0.1 localhost >/etc/hosts && systemctl restart mosquitto")
    until((BENCH / "commanded").exists, "the bench")
    write_configuration()
    sh("systemctl enable --now edge-ctrl-relay edge-ctrl")
    until_all_commanded()
    assert sh(f"ps -o user:20= -p {show('MainPID')}") == "edge-ctrl"


def a_reload_takes_a_good_file_and_refuses_a_bad_one():
    pid, good = show("MainPID"), SITE.read_text()
    SITE.write_text(good.replace("period_s", "period"))
    sh("systemctl reload edge-ctrl", status=1)
    SITE.write_text(good.replace("period_s = 2.0", "period_s = 40.0"))
    sh("systemctl reload edge-ctrl")
    until(lambda: "every 40 s" in show("StatusText"), "the new period")
    # Longer than WatchdogSec.
    time.sleep(50)
    SITE.write_text(good)
    sh("systemctl reload edge-ctrl")
    until(lambda: "every 2 s" in show("StatusText"), "the old period")
    time.sleep(35)
    assert (show("MainPID"), show("ActiveState")) == (pid, "active")


def an_operator_in_the_group_sees_releases_and_resumes():
    assert "running" in as_operator("status")
    as_operator("release")
    until(lambda: not commanded(), "the release")
    as_operator("resume")
    until_all_commanded()


def a_crash_releases_the_inverters_with_the_broker_s_password():
    sh("mkdir -p /run/systemd/system/edge-ctrl.service.d")
    sh("printf '[Service]\\nRestartSec=30\\n' >/run/systemd/system/edge-ctrl.service.d/late.conf")
    sh("systemctl daemon-reload")
    kill("KILL")
    until(lambda: not commanded(), "the fallback")
    until(lambda: show("NRestarts") == "1", "the restart")
    until_all_commanded()
    sh("rm -r /run/systemd/system/edge-ctrl.service.d && systemctl daemon-reload")


def a_crashed_relay_releases_its_inverter():
    kill("KILL", "edge-ctrl-relay")
    until(lambda: "pv03" not in commanded(), "the fallback")
    until_all_commanded()


def the_watchdog_ends_a_frozen_service():
    kill("STOP")
    until(lambda: not commanded(), "the fallback")
    until_all_commanded()
    assert "Watchdog timeout" in sh("journalctl -u edge-ctrl")


def serial_ports_open_even_when_plugged_in_later():
    good, ports = SITE.read_text(), ("/dev/ttyS1", "/dev/ttyUSB0")
    assert not Path(ports[1]).exists()
    with (CONFIG / "sensitivity.csv").open("a") as table:
        table.writelines(f"{Path(port).name}{',0.01' * 6}\n" for port in ports)
    meter = '[[meter]]\nname = "{0.name}"\nurl = "rtu://{0}?baud=9600"\nv_nominal_v = 230\n'
    SITE.write_text(good + "".join(meter.format(Path(port)) for port in ports))
    sh("systemctl reload edge-ctrl && modprobe ftdi_sio")
    for port in ports:
        until(lambda port=port: port in sh(f"ls -l /proc/{show('MainPID')}/fd", None), port)


def an_upgrade_that_does_not_start_is_undone():
    release = Path("/opt/edge-ctrl/current").readlink()
    sh("cp -r /root/bundle /root/broken")
    sh("sed -i 's/edge-ctrl run/edge-ctrl walk/' /root/broken/edge-ctrl.service")
    sh("cd /root/broken && sha256sum $(cut -c67- ../bundle/SHA256SUMS) >SHA256SUMS")
    assert "did not start as a service" in sh("/root/broken/install.sh", status=1)
    assert (Path("/opt/edge-ctrl/current").readlink(), show("ActiveState")) == (release, "active")
    until_all_commanded()


def an_upgrade_restarts_the_services_on_the_new_release():
    sh("cd /root/broken && cp ../bundle/edge-ctrl.service . && echo >>examples/site.toml")
    sh("cd /root/broken && sha256sum $(cut -c67- ../bundle/SHA256SUMS) >SHA256SUMS && ./install.sh")
    for unit in ("edge-ctrl", "edge-ctrl-relay"):
        assert str(Path("/opt/edge-ctrl/current").resolve()) in sh(
            f"ps -ww -o args= -p {show('MainPID', unit)}"
        )
    until_all_commanded()


def uninstalling_hands_back_and_keeps_the_history():
    sh("/opt/edge-ctrl/current/install.sh --uninstall")
    until(lambda: not commanded(), "the release")
    assert show("LoadState") == "not-found"
    assert list(Path("/var/lib/edge-ctrl").glob("history*"))
    assert "Traceback" not in sh("journalctl -u 'edge-ctrl*'")


TRIALS = (
    installs_twice_without_a_network,
    a_bad_configuration_is_not_restarted,
    both_units_command_inverters_without_root,
    an_operator_in_the_group_sees_releases_and_resumes,
    a_crash_releases_the_inverters_with_the_broker_s_password,
    a_crashed_relay_releases_its_inverter,
    the_watchdog_ends_a_frozen_service,
    a_reload_takes_a_good_file_and_refuses_a_bad_one,
    serial_ports_open_even_when_plugged_in_later,
    an_upgrade_that_does_not_start_is_undone,
    an_upgrade_restarts_the_services_on_the_new_release,
    uninstalling_hands_back_and_keeps_the_history,
)

if __name__ == "__main__":
    print("\n" + sh("systemctl --version | head -1; python3 --version"))
    try:
        for trial in TRIALS:
            trial()
            print("passed:", trial.__name__.replace("_", " "))
        print("All trials passed")
    except Exception:
        traceback.print_exc(file=sys.stdout)
    Path("/dev/ttyS2").write_text(sh("journalctl --no-pager -u 'edge-ctrl*' -u bench") + "\n")
