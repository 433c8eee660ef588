"""The bare peer: uvloop, msgpack, and nothing else. It says its port, and at the end its count."""

import asyncio
import socket
import sys
from typing import Any

import msgpack
import uvloop


class Echo(asyncio.DatagramProtocol):
    count = 0

    def connection_made(self, transport: Any) -> None:
        self.transport = transport

    def datagram_received(self, data: bytes, origin: Any) -> None:
        self.count += 1
        self.transport.sendto(msgpack.packb(msgpack.unpackb(data)), origin)


async def main() -> None:
    transport, echo = await asyncio.get_running_loop().create_datagram_endpoint(
        Echo, local_addr=("127.0.0.1", 0)
    )
    transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
    print(transport.get_extra_info("sockname")[1], flush=True)
    await asyncio.to_thread(sys.stdin.read)
    print(echo.count)


if __name__ == "__main__":
    uvloop.run(main())
