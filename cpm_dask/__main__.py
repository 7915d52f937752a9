"""`python -m cpm_dask` is `cpm-dask`."""

from cpm_dask.cli.main import main

if __name__ == "__main__":
    main(prog_name="cpm-dask")
