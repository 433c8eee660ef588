"""A Mosquitto of the test's own on loopback, to be killed, frozen and restarted."""

import contextlib
import getpass
import socket
import subprocess

import pytest
from paho.mqtt import client as paho

from farstate.processes.broker import mosquitto
from runtime.transports.address import Address
from tests.rigs.processes import wait_until

needs_mosquitto = pytest.mark.skipif(mosquitto() is None, reason="needs Mosquitto")


def listening(address):
    with contextlib.suppress(OSError), socket.create_connection(address):
        return True
    return False


class Mosquitto:
    def __init__(
        self, folder, settings="listener 1883 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true"
    ):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.address = Address(*probe.getsockname())
        self._file = folder / "mosquitto.conf"
        settings = settings.replace("listener 1883", f"listener {self.address.port}")
        self._file.write_text(f"user {getpass.getuser()}\nlog_dest none\n{settings}\n")

    def start(self):
        self.process = subprocess.Popen([mosquitto(), "-c", self._file])
        wait_until(lambda: listening(self.address) or self.process.poll() is not None)
        assert self.process.poll() is None

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


@contextlib.contextmanager
def client_of(broker, filter="nothing"):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.heard = {}
    client.on_message = lambda _, __, message: client.heard.update({message.topic: message.payload})
    client.connect(*broker.address)
    client.subscribe(filter)
    client.loop_start()
    try:
        yield client
    finally:
        client.disconnect()
        client.loop_stop()
