"""A Dask cluster in this process."""

from distributed import LocalCluster


def cluster(count):
    return LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        processes=False,
    )
