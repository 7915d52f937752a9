"""The cluster that a run starts for itself is of no use to the machine's other users."""

import asyncio
import ipaddress

import psutil
import pytest
from distributed import Security
from distributed.comm import connect


def test_it_listens_on_loopback_only(client, calm_result):
    def listening():
        sockets = psutil.Process().net_connections()
        return [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN]

    for addresses in (listening(), *client.run(listening).values()):
        assert addresses
        assert all(ipaddress.ip_address(address).is_loopback for address in addresses)


def test_it_answers_only_to_its_own_certificate(client):
    async def ask(address, security):
        comm = await connect(
            address, timeout=0.3 + 60 * (security is own), **security.get_connection_args("client")
        )
        await comm.close()

    own, stranger = client.security, Security.temporary()
    stranger.tls_ca_file = own.tls_ca_file
    worker = next(iter(client.scheduler_info()["workers"].values()))
    for address in (client.scheduler.address, next(iter(client.nthreads())), worker["nanny"]):
        asyncio.run(ask(address, own))
        with pytest.raises(OSError, match=r"(?i)connect|ssl|closed"):
            asyncio.run(ask(address, stranger))
