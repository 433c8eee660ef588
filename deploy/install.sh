#!/bin/sh
# Installs farstate as a service on 64-bit Raspberry Pi OS, or another Debian. Run it again to upgrade.
#
#     sudo deploy/install.sh sensor [SCENARIO]
#
# It never replaces the key or the environment file, and replaces the scenario only if one is named.
set -eu

fail() {
    echo "error: $1" >&2
    exit 2
}

role=${1:-}
scenario=${2:-}
clone=$(cd "$(dirname "$0")/.." && pwd)

case $role in
sensor | channel | estimator | fleet) ;;
*) fail "expected sensor, channel, estimator or fleet, and then perhaps a scenario file" ;;
esac
[ -z "$scenario" ] || [ -f "$scenario" ] || fail "$scenario: no such file"
[ "$(id -u)" = 0 ] || fail "run this with sudo"
[ "$(getconf LONG_BIT)" = 64 ] || fail "this needs a 64-bit system, for which numpy comes ready-built"
/usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "this needs Python 3.11, which comes with Bookworm and later"

apt-get update -qq
apt-get install -y -qq python3-venv python3-dev gcc

id farstate >/dev/null 2>&1 || useradd --system --user-group --home-dir /var/lib/farstate --shell /usr/sbin/nologin farstate
for group in dialout i2c spi gpio; do
    if getent group "$group" >/dev/null; then
        usermod --append --groups "$group" farstate
    fi
done

# Built from a copy, so that nothing owned by root is left in the clone.
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
tar -C "$clone" --exclude=.git --exclude=.venv --exclude=build -cf - . | tar -C "$build" -xf -
umask 022
/usr/bin/python3 -m venv /opt/farstate
case $role in
estimator | fleet) extras="[lab]" ;; # for the dashboard and the metrics
*) extras="" ;;
esac
/opt/farstate/bin/pip install --quiet "$build$extras"

install -d -m 750 -g farstate /etc/farstate
if [ ! -e /etc/farstate/key ]; then
    install -m 640 -g farstate /dev/null /etc/farstate/key
    /usr/bin/python3 -c 'import secrets; print(secrets.token_hex(32))' >/etc/farstate/key
fi
[ -e /etc/farstate/environment ] || install -m 600 /dev/null /etc/farstate/environment
if [ -n "$scenario" ] && [ "$(realpath "$scenario")" != /etc/farstate/scenario.toml ]; then
    install --backup=numbered -m 640 -g farstate "$scenario" /etc/farstate/scenario.toml
fi
install -D -m 644 "$clone/deploy/farstate-$role.service" "/etc/systemd/system/farstate-$role.service"

if [ ! -e /etc/farstate/scenario.toml ] || [ ! -d /run/systemd/system ]; then
    echo "Installed. With a scenario in /etc/farstate/scenario.toml: systemctl enable --now farstate-$role"
    exit
fi
systemctl daemon-reload
systemctl enable "farstate-$role"
systemctl restart "farstate-$role" || fail "it did not start; see: journalctl -u farstate-$role"
echo "Running. Follow it with: journalctl -fu farstate-$role"
