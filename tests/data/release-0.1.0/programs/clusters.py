import numpy as np
from dask.distributed import Client, LocalCluster

import cpm_dask as cpm

# Any scheduler will do: Client("tcp://scheduler:8786").
loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
cluster = LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback)
client = Client(cluster)
model = cpm.models.Mixture(np.loadtxt("examples/data/mixture.csv", skiprows=1))

run = cpm.submit(model, client=client, store="long.zarr", budget="2h", name="long", seed=1)
print(run.status()["phase"], run.dashboard_link)

run = cpm.attach(client, "long")  # From any process, at any later time.
run.cancel()  # What has finished is kept.

first = cpm.submit(model, client=client, store="count.zarr", pairs=10, seed=1).result()
more = cpm.resume("count.zarr", client=client, pairs=20)  # The same bits as 20 at once.
print(more.summary())

client.close()
cluster.close()
