"""`python -m cpm_dask` is `cpm-dask`."""

from cpm_dask.cli.main import program

if __name__ == "__main__":
    program()
