"""The installer's logic, on bundles of a tiny program. test_bundle.py installs the real one."""

import fcntl
import hashlib
import os
import platform
import shutil
import signal
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import pip
import pytest

from tests.deploy.scratch_root import install, installed, installer_command
from tests.deploy.unit_files import DEPLOY, PROGRAM, UNITS
from tests.support.programs import require_program
from tests.support.waiting import until

PYTHON_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
KEPT = ("etc/edge-ctrl/site.toml", "etc/edge-ctrl/credentials/mqtt-password", "var/lib/edge-ctrl/history.db")


def make_bundle(folder, version, *, first="pass", needs="", target=None):
    """A bundle whose program runs the statement `first`, and then prints its version."""
    (folder / "wheels").mkdir(parents=True)
    (folder / "docs").mkdir()
    for name in ("install.sh", "edge-ctrl.sysusers", *UNITS):
        shutil.copy(DEPLOY / name, folder)
    with (folder / UNITS[0]).open("a") as unit:
        unit.write(f"# {version}\n")
    shutil.copytree(DEPLOY / "examples", folder / "examples")
    (folder / "TARGET").write_text(f"{version} {target or f'{platform.machine()} {PYTHON_VERSION}'}\n")
    with zipfile.ZipFile(folder / f"wheels/edge_ctrl-{version}-py3-none-any.whl", "w") as wheel:
        info = f"edge_ctrl-{version}.dist-info"
        wheel.writestr("tiny.py", f"import sys, time\ndef main():\n    {first}\n    print('{version}')\n")
        wheel.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: edge-ctrl\nVersion: {version}\n{needs}"
        )
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/entry_points.txt", "[console_scripts]\nedge-ctrl = tiny:main\n")
        wheel.writestr(f"{info}/RECORD", "")
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    sums = (
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  ./{path.relative_to(folder)}\n" for path in files
    )
    (folder / "SHA256SUMS").write_text("".join(sums))
    # Already compiled, so it starts much sooner than pip's wheel.
    (folder / "pip.whl").mkdir()
    (folder / "pip.whl/pip").symlink_to(Path(pip.__file__).parent)
    return folder


def contents(root):
    return {
        path.relative_to(root): path.readlink() if path.is_symlink() else path.is_file() and path.read_bytes()
        for path in root.rglob("*")
        if "__pycache__" not in path.parts
    }


def in_use(folder):
    """A root with version 1 installed and configured."""
    root = folder / "scratch root"
    done = install(make_bundle(folder / "first bundle", "1"), root)
    assert done.returncode == 0, done.stderr
    for name in KEPT:
        (root / name).write_text("the operator's")
    return root


@pytest.fixture(scope="module")
def unchanged_root(tmp_path_factory):
    """Shared by the tests that must leave it as it is."""
    return in_use(tmp_path_factory.mktemp("unchanged"))


def test_an_install_has_what_the_units_need(unchanged_root):
    root = unchanged_root
    assert installed(root) == "1"
    assert (root / "usr/local/bin/edge-ctrl").samefile(root / PROGRAM[1:])
    assert sorted(path.name for path in (root / "usr/local/lib/systemd/system").iterdir()) == sorted(UNITS)
    name, _, uid, gid, *_, shell = (root / "etc/passwd").read_text().strip().split(":")
    assert (name, Path(shell).name) == ("edge-ctrl", "nologin")
    owner = (int(uid), int(gid)) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    state = (root / "var/lib/edge-ctrl").stat()
    assert (state.st_uid, state.st_gid) == owner
    modes = {"etc/edge-ctrl": 0o2750, "etc/edge-ctrl/credentials": 0o700, "var/lib/edge-ctrl": 0o2770}
    assert {name: stat.S_IMODE((root / name).stat().st_mode) for name in modes} == modes
    assert all(path.stat().st_mode & 0o006 == 0o004 for path in (root / "opt").rglob("*"))


def test_a_second_run_changes_nothing(unchanged_root):
    before = contents(unchanged_root)
    done = install(unchanged_root.parent / "first bundle", unchanged_root)
    assert (done.returncode, done.stderr) == (0, "")
    assert contents(unchanged_root) == before


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        ({"needs": "Requires-Dist: numpy\n"}, 1, "The upgrade failed"),
        ({"first": "import missing"}, 1, "The new version does not start"),
        ({"first": "'examples' in sys.argv[-1] or sys.exit(2)"}, 1, "which the installed one accepts"),
        ({"target": f"riscv64 {PYTHON_VERSION}"}, 2, f"bundle.sh --arch {platform.machine()}"),
        ({"target": f"{platform.machine()} 3.99"}, 2, f"--python-version {PYTHON_VERSION}"),
    ],
    ids=["missing wheel", "broken program", "site refused", "other machine", "other python"],
)
def test_a_failed_upgrade_leaves_the_old_version(unchanged_root, tmp_path, fault, status, message):
    before = contents(unchanged_root)
    done = install(make_bundle(tmp_path, "2", **fault), unchanged_root)
    assert done.returncode == status
    assert message in done.stderr
    assert contents(unchanged_root) == before
    assert installed(unchanged_root) == "1"


async def test_an_interrupted_upgrade_leaves_the_old_version(unchanged_root, tmp_path):
    before, reached = contents(unchanged_root), tmp_path / "reached"
    bundle = make_bundle(
        tmp_path / "bundle", "2", first=f"open({str(reached)!r}, 'w').close(); time.sleep(60)"
    )
    with subprocess.Popen(installer_command(bundle, unchanged_root), start_new_session=True) as installer:  # noqa: ASYNC220
        try:
            await until(reached.exists, "the new version's first run", timeout_s=120)
        finally:
            os.killpg(installer.pid, signal.SIGTERM)
    assert installer.returncode == 1
    assert contents(unchanged_root) == before


def test_a_damaged_bundle_and_a_second_installer_are_refused(unchanged_root, tmp_path):
    before, bundle = contents(unchanged_root), make_bundle(tmp_path, "2")
    lock = os.open(unchanged_root / "opt/edge-ctrl", os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    assert "Another install.sh is at work" in install(bundle, unchanged_root).stderr
    os.close(lock)
    next(bundle.glob("wheels/*")).write_bytes(b"cut short")
    assert "The bundle is damaged" in install(bundle, unchanged_root).stderr
    assert contents(unchanged_root) == before


def test_upgrade_and_uninstall_keep_configuration_and_history_and_purge_does_not(tmp_path):
    root = in_use(tmp_path)
    for version in ("2", "3"):
        assert install(make_bundle(tmp_path / version, version), root).returncode == 0
    assert installed(root) == "3"
    assert (root / "usr/local/lib/systemd/system" / UNITS[0]).read_text().endswith("# 3\n")
    assert sorted(path.name[0] for path in (root / "opt/edge-ctrl/releases").iterdir()) == ["2", "3"]

    subprocess.run([require_program("systemctl"), "--root", root, "--quiet", "enable", UNITS[0]], check=True)
    assert install(root / "opt/edge-ctrl/current", root, "--uninstall").returncode == 0
    remaining = sorted(str(path.relative_to(root)) for path in root.rglob("edge-ctrl*"))
    assert remaining == ["etc/edge-ctrl", "var/lib/edge-ctrl", "var/lib/edge-ctrl-relay"]
    assert [(root / name).read_text() for name in KEPT] == ["the operator's"] * len(KEPT)

    assert install(DEPLOY, root, "--uninstall", "--purge").returncode == 0
    assert not list(root.rglob("edge-ctrl*"))


def test_a_failure_after_the_switch_goes_back(tmp_path):
    root = in_use(tmp_path)
    units = root / "usr/local/lib/systemd/system"
    # The second unit cannot be copied, when the link and the first unit are already the new ones.
    bundle = make_bundle(
        tmp_path / "2", "2", first=f"import os; os.system('rm -f \"%s\"/{UNITS[1]}' % sys.prefix)"
    )
    before = contents(root)
    done = install(bundle, root)
    assert (done.returncode, "could not be put in place" in done.stderr) == (1, True)
    assert contents(root) == before
    assert (units / UNITS[0]).read_text().endswith("# 1\n")


def test_a_failed_first_install_leaves_nothing(tmp_path):
    assert (
        install(make_bundle(tmp_path / "bundle", "1", first="import missing"), tmp_path / "root").returncode
        == 1
    )
    assert not list((tmp_path / "root").rglob("edge-ctrl*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "is not a bundle"),
        (["--purge"], "goes with --uninstall"),
        (["--prefix"], "is not an option"),
        (["--python"], "needs a value"),
    ],
)
def test_misuse_is_explained(tmp_path, options, message):
    done = install(DEPLOY, tmp_path, *options)
    assert (done.returncode, message in done.stderr) == (2, True)
    assert not list(tmp_path.iterdir())
