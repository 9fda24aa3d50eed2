#!/bin/sh
# Installs or upgrades mecfl on 64-bit Raspberry Pi OS (Bookworm or later), and starts a device at
# each boot. Usage, in a clone: examples/pi/setup.sh pi.join
set -eu

join=${1:?"name the file from 'mecfl invite': setup.sh pi.join"}
here=$(cd "$(dirname "$0")" && pwd)
user=$(id -un)
[ -f "$join" ] || { echo "There is no file $join." >&2; exit 2; }

cmp -s "$join" "$HOME/pi.join" || install -m 600 "$join" "$HOME/pi.join"
sudo apt-get update
sudo apt-get install -y python3-venv
[ -x "$HOME/venv/bin/pip" ] || python3 -m venv "$HOME/venv"
export TMPDIR=/var/tmp  # /tmp may be in memory, which is too small for PyTorch's download
# On a Pi these are CPU builds. Users report that torch 2.10 stops with an illegal instruction.
"$HOME/venv/bin/pip" install torch==2.9.1 torchvision==0.24.1 "$here/../..[privacy]"

sudo systemctl stop mecfl 2>/dev/null || true  # it would disturb the calibration, and run old code
sudo usermod -aG video "$user"  # for a Pi 5's meter, and for the board's warnings about heat
sudo -u "$user" "$HOME/venv/bin/mecfl" calibrate "out=$HOME/profile.json"  # now in that group

sed "s|/home/pi|$HOME|; s|User=pi|User=$user|; s|chown pi|chown $user|" "$here/mecfl.service" |
  sudo tee /etc/systemd/system/mecfl.service >/dev/null
sudo systemctl daemon-reload
sudo systemctl enable mecfl

# Starting a service succeeds even if it cannot run, so wait for the device's own word.
log="$HOME/mine/device.log"
is_up() { grep -aE ": (Waiting for|Connected to) " "$log" 2>/dev/null | tail -n 1; }
before=$(is_up)
sudo systemctl restart mecfl || true
for _ in $(seq 180); do
  sleep 1
  systemctl is-active --quiet mecfl || break
  if [ "$(is_up)" != "$before" ] && sleep 2 && systemctl is-active --quiet mecfl; then
    is_up
    echo "The device runs. To watch it: journalctl -fu mecfl"
    exit
  fi
done
sudo journalctl -u mecfl -n 20 --no-pager >&2
echo "The device does not start. The lines above say why." >&2
exit 1
