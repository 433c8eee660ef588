"""Hosts of the test's own."""

import contextlib
import subprocess


@contextlib.contextmanager
def two_hosts():
    """Two prefixes for commands, and the second host's address. They are network namespaces if we may."""
    try:
        subprocess.run(["unshare", "--net", "ip", "link"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        yield (), (), "127.0.0.1"
        return
    hold = ["unshare", "--net", "sh", "-c", "echo; cat"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(hold, **pipes) as one, subprocess.Popen(hold, **pipes) as two:
        enter = [
            ("nsenter", f"--target={holder.pid}", "--net")
            for holder in (one, two)
            if holder.stdout.readline()
        ]
        subprocess.run(
            [*enter[0], *f"ip link add wire type veth peer name wire netns {two.pid}".split()], check=True
        )
        for number, prefix in enumerate(enter, start=1):
            setup = f"ip addr add 192.0.2.{number}/24 dev wire && ip link set wire up && ip link set lo up"
            subprocess.run([*prefix, "sh", "-c", setup], check=True)
        yield *enter, "192.0.2.2"


def on(prefix, command):
    subprocess.run([*prefix, "sh", "-c", command], check=True)


def with_hosts_file(prefix, path):
    """A prefix under which names are looked up in this file, and nowhere else."""
    (switch := path.with_suffix(".conf")).write_text("hosts: files\n")
    mounts = f"mount --bind {path} /etc/hosts && mount --bind {switch} /etc/nsswitch.conf"
    return (*prefix, "unshare", "--mount", "sh", "-c", f'{mounts} && exec "$@"', "sh")
