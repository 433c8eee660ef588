"""A sender written from docs/wire.md alone, as firmware would be: no farstate, and no msgpack library.

Usage: outside_sender.py PORT READING [KEY]
"""

import hmac
import random
import socket
import struct
import sys
import time
import zlib

DT = 0.02
port, reading, key = int(sys.argv[1]), float(sys.argv[2]), "".join(sys.argv[3:]).encode()
session, sequence = random.randrange(1, 2**32), 0


def whole(*numbers):
    return b"".join(b"\xcf" + struct.pack(">Q", number) for number in numbers)


def check(framed):
    return hmac.digest(key, framed, "sha256")[:16] if key else struct.pack(">I", zlib.crc32(framed))


def send(kind, step, seconds, items, body):
    global sequence
    framed = bytes([0x81 if key else 0x01, 0x98 + items])
    framed += whole(kind, 0, 0, session, sequence, 0, step, round(seconds * 1e6)) + body
    sequence += 1
    sock.sendto(framed + check(framed), ("127.0.0.1", port))


def answer(datagram):
    framed, fields = datagram[: -len(check(b""))], []
    rest = framed[2:]
    while rest:
        size = 0 if rest[0] < 0x80 else 2 ** (rest[0] - 0xCC)
        fields.append(int.from_bytes(rest[1 : 1 + size]) if size else rest[0])
        rest = rest[1 + size :]
    if datagram == framed + check(framed) and fields[0] == 5 and fields[8] == session:
        send(6, 0, time.monotonic() - began, 2, whole(fields[3], fields[7]))


with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
    sock.bind(("127.0.0.1", 0))
    began = time.monotonic()
    for step in range(10**6):
        send(0, step, step * DT, 1, b"\x91\x93\x00\x00\x91\xca" + struct.pack(">f", reading))
        while (wait := began + (step + 1) * DT - time.monotonic()) > 0:
            sock.settimeout(wait)
            try:
                answer(sock.recv(999))
            except TimeoutError:
                break
