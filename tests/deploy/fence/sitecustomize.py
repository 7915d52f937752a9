"""On the path of every process that talks to the mock of AWS: it can reach loopback alone."""

import sys


def _refuse_other_hosts(event, arguments):
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event in ("socket.connect", "socket.bind") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if host not in ("localhost", "::1") and not str(host).startswith("127."):
        raise PermissionError(f"The tests stay on loopback, and {host!r} is not.")


sys.addaudithook(_refuse_other_hosts)
