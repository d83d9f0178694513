#!/usr/bin/env bash
# Tries the installer and the units under a running systemd, in a Debian machine without a network.
# Usage, as root: tests/deploy/vm/boot.sh WORK_DIR [bookworm|trixie]
# Needs debootstrap and qemu-system-x86. WORK_DIR keeps the machine's disk for the next run.
# The services' journal ends up there too, in journal.log.
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
suite=${2:-bookworm}
# The commit of the release that is upgraded from.
earlier_release=7ff367f
work=$(realpath -m "${1:?Name a folder to work in.}")/$suite
mkdir -p "$work"
cd "$work"

if [[ ! -f disk.img ]]; then
    # Neither pip nor python3-venv: the installer must do without them.
    packages=systemd,systemd-sysv,udev,dbus,kmod,procps,python3,linux-image-amd64,mosquitto
    [[ -e root/vmlinuz ]] || debootstrap --variant=minbase --include=$packages "$suite" root >debootstrap.log
    cat >root/etc/systemd/system/trial.service <<'UNIT'
[Unit]
After=multi-user.target
SuccessAction=poweroff-force
FailureAction=poweroff-force

[Service]
Type=oneshot
ExecStart=mount -o ro /dev/vdb /mnt
ExecStart=python3 -u /mnt/guest.py
StandardOutput=tty
TTYPath=/dev/ttyS0
UNIT
    mkfs.ext4 -q -d root disk.new 4G
    mv disk.new disk.img
fi

python_version=$(readlink root/usr/bin/python3)
target=(--arch x86_64 --python-version "${python_version#python}")
rm -rf payload payload.img earlier
mkdir earlier
git -C "$here/../../.." archive "$earlier_release" | tar -C earlier -x
earlier/deploy/bundle.sh "${target[@]}" --out payload/earlier
"$here/../../../deploy/bundle.sh" "${target[@]}" --iec104 --out payload/bundle
cp "$here"/*.py payload
mkfs.ext4 -q -d payload payload.img 256M

# The adapter's driver is held back, so that the guest can plug it in after the service has started.
# With -icount, the guest's clock counts a nanosecond for each instruction. However slow or busy the host is, the
# guest then sees a gateway's speed, and the units are tried with their own timeouts.
qemu-system-x86_64 -icount shift=0 -cpu Nehalem -m 1536 -display none -nic none -no-reboot -snapshot \
    -serial stdio -serial null -serial file:journal.log \
    -kernel root/vmlinuz -initrd root/initrd.img \
    -append "root=/dev/vda rw quiet panic=-1 mitigations=off modprobe.blacklist=ftdi_sio systemd.wants=trial.service" \
    -drive file=disk.img,format=raw,if=virtio -drive file=payload.img,format=raw,if=virtio \
    -chardev null,id=line -device qemu-xhci -device usb-serial,chardev=line,always-plugged=on \
    </dev/null | tee console.log
grep -q '^All trials passed' console.log
