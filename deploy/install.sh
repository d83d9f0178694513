#!/usr/bin/env bash
# Installs, upgrades or removes edge-ctrl. Runs from an unpacked bundle, and needs no network.
set -euo pipefail
shopt -s nullglob

usage() {
    cat <<'TEXT'
Usage: install.sh [--python PATH] [--root DIR]
       install.sh --uninstall [--purge] [--root DIR]

Installs or upgrades edge-ctrl. It restarts services that are running, while the inverters keep
their setpoints, and starts no others. If an upgrade fails, the version before it stays.

  --python PATH   The Python to run on. Default: /usr/bin/python3.
  --uninstall     Stop the services and remove the program. Configuration and history stay.
  --purge         With --uninstall: delete configuration, credentials and history too.
  --root DIR      Try it out under DIR, leaving this machine's users and services alone.
TEXT
}

readonly units=(edge-ctrl.service edge-ctrl-relay.service)

say() { echo "$*" >&2; }
fail() { say "$*" && exit 1; }
refuse() { say "$*" && exit 2; }

read_options() {
    root="" python=/usr/bin/python3 action=install_bundle purge=false
    while (($#)); do
        case $1 in
        --python | --root) [[ -n ${2-} ]] || refuse "$1 needs a value. See --help." ;;
        esac
        case $1 in
        --python) python=$2 && shift ;;
        --root) root=$(realpath -m -- "$2") && shift ;;
        --uninstall) action=uninstall ;;
        --purge) purge=true ;;
        -h | --help) usage && exit ;;
        *) refuse "$1 is not an option. See --help." ;;
        esac
        shift
    done
    root=${root%/}
    [[ $purge == false || $action == uninstall ]] || refuse "--purge goes with --uninstall."
    [[ -n $root ]] || ((EUID == 0)) || refuse "This changes the system. Run it with sudo."

    bundle=$(dirname "$(realpath -- "$0")")
    program=$root/opt/edge-ctrl
    config=$root/etc/edge-ctrl
    states=("$root/var/lib/edge-ctrl" "$root/var/lib/edge-ctrl-relay")
    unit_dir=$root/usr/local/lib/systemd/system
    launcher=$root/usr/local/bin/edge-ctrl
}

has_systemd() { [[ -z $root && -d /run/systemd/system ]]; }

take_lock() {
    mkdir -p "$program"
    exec 9<"$program"
    flock --nonblock 9 || fail "Another install.sh is at work. Wait until it ends."
}

check_bundle() {
    [[ -f $bundle/SHA256SUMS ]] ||
        refuse "$bundle is not a bundle. Build one with deploy/bundle.sh, unpack it, and run its install.sh."
    (cd "$bundle" && sha256sum --check --quiet --strict SHA256SUMS >&2) ||
        refuse "The bundle is damaged. Copy and unpack it again."
    local arch python_version found
    read -r version arch python_version <"$bundle/TARGET"
    found=$("$python" -I -c 'import sys; print("%d.%d" % sys.version_info[:2])') ||
        refuse "$python does not run. Name a Python $python_version with --python."
    [[ "$arch $python_version" == "$(uname -m) $found" ]] ||
        refuse "This bundle is for $arch and Python $python_version. Build one for this machine:" \
            "deploy/bundle.sh --arch $(uname -m) --python-version $found"
    command -v systemd-sysusers >/dev/null || refuse "systemd-sysusers is missing. Install systemd."
    # A release is named after its contents, so that the same bundle is not installed twice.
    release=releases/$version-$({ cat "$bundle/SHA256SUMS" && echo "$python"; } | sha256sum | cut -c1-8)
}

accepts() { "$program/$1/bin/edge-ctrl" check "${@:2}" >/dev/null; }

# Checking a site loads the libraries and the drivers, and dials nothing.
runs() { accepts "$1" "$program/$1/examples/site.toml"; }

# Beside the running release, which is not touched.
build_release() {
    local folder=$program/$release wheels
    [[ -f $folder/complete ]] && runs "$release" && return
    say "Installing edge-ctrl $version"
    is_built=true
    rm -rf "$folder"
    mapfile -t wheels < <(cut -c67- "$bundle/SHA256SUMS" | grep '^\./wheels/')
    "$python" -I -m venv --without-pip "$folder"
    (cd "$bundle" && PIP_CONFIG_FILE=/dev/null "$folder/bin/python" -I pip.whl/pip --isolated install --quiet \
        --no-index --no-cache-dir --disable-pip-version-check --root-user-action ignore "${wheels[@]}")
    cp -R "$bundle"/{install.sh,*.service,examples,docs} "$folder"
    chmod -R u=rwX,go=rX "$folder"
    runs "$release" || fail "The new version does not start."
    sync --file-system "$folder"
    touch "$folder/complete"
}

# A site file that is still being written does not block an upgrade.
check_site() {
    local file=${*: -1}
    [[ -n $before && $before != "$release" && -e $file ]] || return 0
    accepts "$release" "$@" || ! accepts "$before" "$@" 2>/dev/null ||
        fail "The new version refuses $file, which the installed one accepts."
}

# Folders that exist keep their owner and mode.
make_folder() {
    local folder=$1 mode=$2 owner=$3
    [[ ! -e $folder ]] || return 0
    mkdir -p "$folder"
    ((EUID != 0)) || chown "$owner" "$folder"
    chmod "$mode" "$folder"
}

make_user_and_folders() {
    local uid gid state
    mkdir -p "$root/etc"
    systemd-sysusers ${root:+"--root=$root"} - <"$bundle/edge-ctrl.sysusers"
    IFS=: read -r _ _ uid gid _ < <(grep '^edge-ctrl:' "$root/etc/passwd" || getent passwd edge-ctrl)
    make_folder "$config" 2750 "0:$gid"
    make_folder "$config/credentials" 00700 0:0
    # Commissioning comes before the first start, which would otherwise make these.
    for state in "${states[@]}"; do
        make_folder "$state" 2770 "$uid:$gid"
    done
}

link() {
    ln -sfn "$1" "$2.new"
    mv -T "$2.new" "$2"
}

switch_to() {
    local unit
    mkdir -p "$unit_dir" "${launcher%/*}" || return
    link "$1" "$program/current" || return
    link ../../../opt/edge-ctrl/current/bin/edge-ctrl "$launcher" || return
    for unit in "${units[@]}"; do
        cp "$program/$1/$unit" "$unit_dir/$unit.new" && sync "$unit_dir/$unit.new" || return
        mv -T "$unit_dir/$unit.new" "$unit_dir/$unit" || return
    done
    sync "$program" "$unit_dir"
    ! has_systemd || systemctl daemon-reload
}

find_running() {
    local unit
    has_systemd || return 0
    for unit in "${units[@]}"; do
        case $(systemctl is-active "$unit") in
        active | activating | reloading) running+=("$unit") ;;
        esac
    done
}

# This returns when each service has finished a cycle, or has failed to.
restart_running() {
    ((${#running[@]})) || return 0
    say "Restarting ${running[*]}"
    systemctl reset-failed "${running[@]}"
    systemctl restart "${running[@]}"
}

# As restart_running, but the inverters keep their setpoints meanwhile.
hand_over_running() {
    local unit file steps
    for unit in "${running[@]}"; do
        say "Restarting $unit, while the inverters keep their setpoints"
        systemctl reset-failed "$unit"
        file=$config/site.toml steps="systemctl restart $unit"
        [[ $unit == edge-ctrl.service ]] || file=$config/relay.toml
        # A version without `restart` releases the inverters on every signal that it can catch.
        # Its journal is always on disk, so it is killed, and the new version takes over from that.
        "$program/$before/bin/edge-ctrl" restart --help &>/dev/null ||
            steps="systemctl kill --signal=KILL $unit; $steps"
        # The credentials are for the fallback, should the new version not start.
        CREDENTIALS_DIRECTORY=$config/credentials \
            "$program/current/bin/edge-ctrl" restart "$file" -- sh -c "$steps" >/dev/null || return
    done
}

undo() {
    trap '' HUP INT TERM PIPE
    set +e
    if [[ -z $before ]]; then
        remove_program
        say "edge-ctrl was not installed."
    elif [[ $before != "$release" ]]; then
        if [[ $is_switched == true ]]; then
            { switch_to "$before" && restart_running; } ||
                say "Going back failed too. See: journalctl -u 'edge-ctrl*'"
        fi
        [[ $(readlink "$program/current") != "$before" ]] || rm -rf "${program:?}/$release"
        say "The upgrade failed. edge-ctrl ${before#releases/} stays."
    fi
}

# The release before stays, since a command that was started from it may still be running.
remove_older_releases() {
    local folder
    for folder in "$program"/releases/*; do
        [[ $folder == "$program/$release" || $folder == "$program/$before" ]] || rm -rf "$folder"
    done
}

install_bundle() {
    check_bundle
    take_lock
    before=$(readlink "$program/current" || true) is_built=false is_switched=false running=()
    trap undo EXIT
    trap 'exit 1' HUP INT TERM
    build_release
    check_site "$config/site.toml"
    check_site --relay "$config/relay.toml"
    make_user_and_folders
    [[ $before == "$release" && $is_built == false ]] || find_running
    is_switched=true
    switch_to "$release" || fail "The new version's files could not be put in place."
    hand_over_running || fail "The new version did not start as a service. See: journalctl -u 'edge-ctrl*'"
    trap - EXIT
    [[ $before == "$release" ]] || remove_older_releases

    echo "edge-ctrl $version is installed."
    [[ -e $config/site.toml || -e $config/relay.toml ]] || cat <<TEXT
Next, write a site in shadow mode from your devices' addresses, and start it:
  edge-ctrl setup $config/site.toml tcp://HOST...
  systemctl enable --now edge-ctrl
TEXT
}

remove_program() {
    local unit
    for unit in "${units[@]}"; do
        rm -f "$unit_dir/$unit" "$root"/etc/systemd/system/*.wants/"$unit"
    done
    [[ ! -L $launcher ]] || rm "$launcher"
    rm -rf "$program"
    ! has_systemd || systemctl daemon-reload
}

uninstall() {
    local unit
    take_lock
    # Stopping hands the inverters back, and needs the program to do so.
    for unit in "${units[@]}"; do
        if has_systemd && [[ -e $unit_dir/$unit ]]; then
            systemctl stop "$unit"
            systemctl reset-failed "$unit" 2>/dev/null || true
        fi
    done
    remove_program
    if [[ $purge == true ]]; then
        rm -rf "$config" "${states[@]}" "$root"/run/edge-ctrl{,-relay}
        rm -rf "$root"/etc/systemd/system/edge-ctrl{,-relay}.service.d
        echo "edge-ctrl is removed, with its configuration and history."
    else
        echo "edge-ctrl is removed. $config and ${states[0]} stay."
    fi
}

umask 022
read_options "$@"
"$action"
