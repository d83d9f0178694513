#!/usr/bin/env bash
# Builds the archive from which install.sh works without a network.
set -euo pipefail

usage() {
    cat <<'TEXT'
Usage: deploy/bundle.sh [--arch ARCH] [--python-version X.Y] [--lab] [--iec104] [--out DIR]

Builds edge-ctrl, downloads the wheels that it needs, and prints the archive's path.

  --arch ARCH            The gateway's `uname -m`: aarch64 or x86_64. Default: this machine's.
  --python-version X.Y   The gateway's Python. Default: 3.11, as on Debian 12.
  --lab                  Include the lab extra (scipy, matplotlib and OpenDSS).
  --iec104               Include the iec104 extra, for the IEC 60870-5-104 server.
  --out DIR              Where the archive goes. Default: dist.

PYTHON names the Python whose pip does the work. Default: python3.
TEXT
}

refuse() {
    echo "$*" >&2
    exit 2
}

arch=$(uname -m) python_version=3.11 extras="" out=dist
while (($#)); do
    case $1 in
    --arch | --python-version | --out) [[ -n ${2-} ]] || refuse "$1 needs a value. See --help." ;;
    esac
    case $1 in
    --arch) arch=$2 && shift ;;
    --python-version) python_version=$2 && shift ;;
    --out) out=$2 && shift ;;
    --lab | --iec104) extras+=,${1#--} ;;
    -h | --help) usage && exit ;;
    *) refuse "$1 is not an option. See --help." ;;
    esac
    shift
done
[[ $arch != arm64 ]] || arch=aarch64
[[ $arch == aarch64 || $arch == x86_64 ]] || refuse "There are no wheels for $arch. Give --arch aarch64 or x86_64."
[[ $python_version =~ ^3\.(1[1-9]|[2-9][0-9])$ ]] || refuse "--python-version must be 3.11 or newer, written as X.Y."

deploy=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$out"
umask 022

pip() {
    "${PYTHON:-python3}" -m pip --quiet --disable-pip-version-check "$@" >&2
}

pip wheel --no-deps --wheel-dir "$work" "$deploy/.."
wheel=$(echo "$work"/edge_ctrl-*.whl)
version=$(basename "$wheel" | cut -d- -f2)
name=edge-ctrl-$version-$arch-python$python_version
bundle=$work/$name

# pip takes only the tags that it is given, and would pick an old release for want of one.
platforms=(--platform "manylinux2014_$arch")
for glibc in {17..28}; do
    platforms+=(--platform "manylinux_2_${glibc}_$arch")
done
# pip itself comes along, since a gateway may have neither pip nor ensurepip.
pip download --dest "$bundle/wheels" --only-binary :all: --implementation cp \
    --python-version "$python_version" "${platforms[@]}" "$wheel${extras:+[${extras#,}]}" pip
mv "$bundle"/wheels/pip-*.whl "$bundle/pip.whl"

cp -R "$deploy"/{install.sh,*.service,edge-ctrl.sysusers,examples} "$deploy/../docs" "$bundle"
echo "$version $arch $python_version" >"$bundle/TARGET"
(cd "$bundle" && find . -type f | LC_ALL=C sort | tr '\n' '\0' | xargs -0 sha256sum) >"$work/SHA256SUMS"
mv "$work/SHA256SUMS" "$bundle"

tar -C "$work" --owner=0 --group=0 -czf "$work/archive" "$name"
mv "$work/archive" "$out/$name.tar.gz"
echo "$out/$name.tar.gz"
