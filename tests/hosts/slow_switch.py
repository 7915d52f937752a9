"""`slow_switch.py SECONDS PORT...`: a switch that holds every frame. Not every kernel has netem."""

import asyncio
import socket
import sys
from contextlib import suppress

_ALL_PROTOCOLS, _SOL_PACKET, _PACKET_VNET_HDR, _SO_RCVBUFFORCE = 3, 263, 15, 33
#: Each frame comes after a header that says which checksums and cuts are still to be made.
_HEADER = 10


def _open(name):
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ALL_PROTOCOLS))
    port.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**24)
    port.bind((name, 0))
    return port


async def _serve(delay, names):
    loop, ports, known = asyncio.get_running_loop(), list(map(_open, names)), {}

    def send(port, frame):
        with suppress(OSError):
            port.send(frame)

    def receive(port):
        frame, (_, _, kind, *_) = port.recvfrom(2**17)
        if kind != socket.PACKET_OUTGOING:
            target, source = frame[_HEADER : _HEADER + 6], frame[_HEADER + 6 : _HEADER + 12]
            known[source] = port
            for other in [known[target]] if target in known else set(ports) - {port}:
                loop.call_later(delay, send, other, frame)

    for port in ports:
        loop.add_reader(port, receive, port)
    print("ready", file=sys.stderr, flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve(float(sys.argv[1]), sys.argv[2:]))
