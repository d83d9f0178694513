"""Real bundles, from a real package index."""

import json
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from packaging.utils import parse_wheel_filename

from tests.deploy.scratch_root import install, installed
from tests.deploy.unit_files import DEPLOY

pytestmark = pytest.mark.timeout(900)


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    """This machine's bundle and a Raspberry Pi's, unpacked."""
    probe = run(sys.executable, "-m", "pip", "index", "versions", "--retries=0", "--timeout=10", "hatchling")
    if probe.returncode:
        pytest.skip("needs a package index, and pip reaches none")

    def build(arch, python_version, out):
        options = ("--arch", arch, "--python-version", python_version, "--out", out)
        done = run(DEPLOY / "bundle.sh", *options, env=os.environ | {"PYTHON": sys.executable})
        assert done.returncode == 0, done.stderr
        subprocess.run(["tar", "-C", out, "-xf", done.stdout.strip()], check=True)
        return next(path for path in out.iterdir() if path.is_dir())

    here = f"{sys.version_info.major}.{sys.version_info.minor}"
    with ThreadPoolExecutor() as pool:
        native = pool.submit(build, platform.machine(), here, tmp_path_factory.mktemp("native"))
        pi = pool.submit(build, "aarch64", "3.11", tmp_path_factory.mktemp("pi"))
    return native.result(), pi.result()


def test_the_bundle_installs_offline_and_runs_outside_the_checkout(bundles, tmp_path):
    done = install(bundles[0], tmp_path)
    assert done.returncode == 0, done.stderr
    release = tmp_path / "opt/edge-ctrl/current"
    assert (
        json.loads(installed(tmp_path, "check", release / "examples/site.toml", "--json"))["mode"] == "shadow"
    )
    assert (release / "docs/deployment.md").is_file()


def test_the_aarch64_bundle_resolves_to_wheels_for_a_pi(bundles):
    parsed = (parse_wheel_filename(path.name) for path in (bundles[1] / "wheels").iterdir())
    wheels = {name: (version, tags) for name, version, _, tags in parsed}
    assert wheels["pydantic"][0].major == 2
    for name, (_, tags) in wheels.items():
        assert all(tag.platform == "any" or tag.platform.endswith("_aarch64") for tag in tags), name
    for compiled in ("numpy", "pydantic-core", "power-grid-model"):
        assert all(tag.platform != "any" for tag in wheels[compiled][1])
    assert (bundles[1] / "TARGET").read_text().split()[1:] == ["aarch64", "3.11"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--arch", "armv7l"], "no wheels for armv7l"),
        (["--python-version", "3.9"], "3.11 or newer"),
        (["--out"], "needs a value"),
    ],
)
def test_misuse_is_explained(options, message, tmp_path):
    done = run(DEPLOY / "bundle.sh", *options, cwd=tmp_path)
    assert (done.returncode, message in done.stderr) == (2, True)
