"""Runs inside the machine that boot.sh starts, as root: an operator's whole day, under a real systemd.

The controller commands pv01 and pv02 over Modbus, and pv03 through a relay and a broker with a login.
Leases last an hour, so an inverter that is free again was released by edge-ctrl.
"""

import json
import sys
import time
import traceback
from pathlib import Path

from control_room import TABLES, order_by_iec104, order_by_sunspec, webhook
from machine import (
    CONFIG,
    CURRENT,
    SITE,
    STATE,
    UNITS,
    as_operator,
    bench_inverters,
    bench_log,
    commanded,
    is_listening,
    kill,
    power_kw,
    setpoints_kept,
    sh,
    show,
    site_file,
    start_bench_and_broker,
    until,
    until_all_commanded,
    write_configuration,
)


def the_earlier_release_installs_and_commands_inverters():
    for name in ("earlier", "bundle"):
        sh(f"mkdir /root/{name} && tar -C /root/{name} --strip-components 1 -xf /mnt/{name}/*.tar.gz")
    sh("/root/earlier/install.sh && useradd -G edge-ctrl op")
    start_bench_and_broker()
    write_configuration()
    sh("systemctl enable --now edge-ctrl-relay edge-ctrl")
    until_all_commanded()
    until((STATE / "history.sqlite").exists, "the history")


def an_upgrade_keeps_the_setpoints_and_the_state():
    earlier, began_s = CURRENT.resolve(), time.time()
    with setpoints_kept():
        sh("/root/bundle/install.sh")
    assert CURRENT.resolve() != earlier
    for unit in UNITS:
        user, command = sh(f"ps -ww -o user:20=,args= -p {show('MainPID', unit)}").split(maxsplit=1)
        assert (user, str(CURRENT.resolve()) in command) == ("edge-ctrl", True)
    events = json.loads(as_operator("report", "--json"))["events"]
    assert any(event["kind"] == "start" and event["wall_time_s"] < began_s for event in events)
    alarms = json.loads(as_operator("status", "--json"))["alarms"]
    assert not alarms, alarms


def the_units_are_valid_and_hardened():
    sh("systemd-analyze verify --recursive-errors=no edge-ctrl.service edge-ctrl-relay.service")
    for unit in UNITS:
        print("   ", sh(f"systemd-analyze security --threshold=15 {unit}").splitlines()[-1])


def an_operator_in_the_group_sees_releases_resumes_and_restarts():
    assert "running" in as_operator("status")
    as_operator("release")
    until(lambda: not commanded(), "the release")
    as_operator("resume")
    pid = show("MainPID")
    with setpoints_kept():
        as_operator("restart")
    assert (show("MainPID"), show("ActiveState")) == (pid, "active")


def the_control_room_gives_orders_and_gets_alarms():
    half_kw = power_kw() / 2
    with webhook() as (port, posts), site_file(SITE.read_text() + TABLES.format(port=port)):
        until(lambda: is_listening(5020) and is_listening(2404), "the ports")
        for order in (order_by_sunspec, order_by_iec104):
            order(20)
            until(lambda: power_kw() < half_kw, f"{order.__name__} to be met")
            order(100)
            until(lambda: power_kw() > half_kw, f"{order.__name__} to end")
        as_operator("order", f"--production-max-kw {half_kw / 2} --for 30s")
        until(lambda: power_kw() < half_kw, "the operator's order to be met")
        until(lambda: power_kw() > half_kw, "the operator's order to lapse")
        SITE.write_text("mode = ")
        kill("HUP")
        until(lambda: any("site.toml" in body for _, body in posts), "the alarm of a refused reload")
    assert {token for token, _ in posts} == {"Bearer secret"}


def a_crash_releases_the_inverters_with_the_broker_s_password():
    kill("KILL")
    until(lambda: not commanded(), "the fallback")
    until(lambda: show("NRestarts") == "1", "the restart")
    until_all_commanded()


def a_crashed_relay_releases_its_inverter():
    kill("KILL", "edge-ctrl-relay")
    until(lambda: "pv03" not in commanded(), "the fallback")
    until_all_commanded()


def the_watchdog_ends_a_frozen_service():
    until(lambda: show("ActiveState") == "active", "the service")
    start = len(bench_log())
    kill("STOP")
    until(lambda: not commanded(), "the fallback")
    print(f"    the inverters had their fallback after {len(bench_log()) - start} s")
    until_all_commanded()
    assert "Watchdog timeout" in sh("journalctl -u edge-ctrl")


def a_reload_takes_a_good_file_and_refuses_a_bad_one():
    until(lambda: show("ActiveState") == "active", "the service")
    pid, good = show("MainPID"), SITE.read_text()
    SITE.write_text(good.replace("period_s", "period"))
    sh("systemctl reload edge-ctrl", status=1)
    SITE.write_text(good)
    with site_file(good.replace("period_s = 2.0", "period_s = 40.0")):
        until(lambda: "every 40 s" in show("StatusText"), "the new period")
        # Longer than WatchdogSec.
        time.sleep(45)
    until(lambda: "every 2 s" in show("StatusText"), "the old period")
    assert (show("MainPID"), show("ActiveState")) == (pid, "active")


def serial_ports_open_even_when_plugged_in_later():
    ports = ("/dev/ttyS1", "/dev/ttyUSB0")
    assert not Path(ports[1]).exists()
    with (CONFIG / "sensitivity.csv").open("a") as table:
        table.writelines(f"{Path(port).name}{',0.01' * 6}\n" for port in ports)
    meter = '[[meter]]\nname = "{0.name}"\nurl = "rtu://{0}?baud=9600"\nv_nominal_v = 230\n'
    with site_file(SITE.read_text() + "".join(meter.format(Path(port)) for port in ports)):
        sh(f"modprobe ftdi_sio && cp /run/bench/sensitivity.csv {CONFIG}/original.csv")
        for port in ports:
            until(lambda port=port: port in sh(f"ls -l /proc/{show('MainPID')}/fd", None), port)
        sh(f"mv {CONFIG}/original.csv {CONFIG}/sensitivity.csv")


def an_upgrade_that_does_not_start_is_undone():
    release = CURRENT.readlink()
    sh("cp -r /root/bundle /root/broken")
    sh("sed -i 's/edge-ctrl run/edge-ctrl walk/' /root/broken/edge-ctrl.service")
    sh("cd /root/broken && sha256sum $(cut -c67- ../bundle/SHA256SUMS) >SHA256SUMS")
    assert "did not start as a service" in sh("/root/broken/install.sh 2>&1", status=1)
    assert (CURRENT.readlink(), show("ActiveState")) == (release, "active")
    until_all_commanded()


def uninstalling_hands_back_and_keeps_the_history():
    sh(f"{CURRENT}/install.sh --uninstall")
    until(lambda: not commanded(), "the release")
    assert show("LoadState") == "not-found"
    assert list(STATE.glob("history*"))
    sh("/root/bundle/install.sh --uninstall --purge")
    assert not any(path.exists() for path in (CONFIG, STATE, CURRENT.parent))


def a_new_install_does_not_restart_a_bad_configuration():
    sh("/root/bundle/install.sh && /root/bundle/install.sh")
    sh("systemctl start edge-ctrl", status=1)
    until(lambda: show("ActiveState") == "failed", "the failure")
    assert (show("ExecMainStatus"), show("NRestarts")) == ("2", "0")


def a_site_from_setup_runs_as_it_is_written():
    urls = " ".join(table["url"] for table in bench_inverters())
    sh(f"edge-ctrl setup {SITE} {urls} && systemctl start edge-ctrl")
    assert show("StatusText").startswith("shadow mode, 3 inverters")
    assert json.loads(as_operator("status", "--json"))["summary"]["good_voltages"] == 3
    assert not commanded()


def the_journal_holds_no_traceback():
    assert "Traceback" not in sh("journalctl -u 'edge-ctrl*'")


TRIALS = (
    the_earlier_release_installs_and_commands_inverters,
    an_upgrade_keeps_the_setpoints_and_the_state,
    the_units_are_valid_and_hardened,
    an_operator_in_the_group_sees_releases_resumes_and_restarts,
    the_control_room_gives_orders_and_gets_alarms,
    a_crash_releases_the_inverters_with_the_broker_s_password,
    a_crashed_relay_releases_its_inverter,
    the_watchdog_ends_a_frozen_service,
    a_reload_takes_a_good_file_and_refuses_a_bad_one,
    serial_ports_open_even_when_plugged_in_later,
    an_upgrade_that_does_not_start_is_undone,
    uninstalling_hands_back_and_keeps_the_history,
    a_new_install_does_not_restart_a_bad_configuration,
    a_site_from_setup_runs_as_it_is_written,
    the_journal_holds_no_traceback,
)


def passes(trial):
    """A boot takes long, so the trials after a failed one are still run."""
    try:
        trial()
    except Exception:
        traceback.print_exc(file=sys.stdout)
        print("FAILED:", trial.__name__.replace("_", " "))
        return False
    print("passed:", trial.__name__.replace("_", " "))
    return True


if __name__ == "__main__":
    print("\n" + sh("systemctl --version | head -1; python3 --version"))
    sh("systemd-run -p StandardOutput=file:/dev/ttyS2 journalctl --follow --lines 0")
    results = [passes(trial) for trial in TRIALS]
    if all(results):
        print("All trials passed")
