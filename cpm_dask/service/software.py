"""What every machine of a cluster must share, since models travel as pickled code."""

import sys
from typing import Any

from cpm_dask.errors import RunError
from cpm_dask.source_digest import PACKAGE_DIGEST
from cpm_dask.version import __version__

PYTHON = "Python {}.{}".format(*sys.version_info)
SOFTWARE = f"cpm-dask {__version__} (source {PACKAGE_DIGEST}) on {PYTHON}"


def python_of(versions: Any) -> str:
    """A machine's `PYTHON`, from what Dask reports. Pickled code would crash another Python."""
    return "Python " + ".".join(versions["packages"]["python"].split(".")[:2])


def probe() -> Any:
    """A function that gives a machine's `SOFTWARE`. It is nested, so Dask pickles it by value."""

    async def describe() -> str:
        import asyncio
        import importlib
        import sys

        found = "no cpm-dask"
        try:
            module = await asyncio.to_thread(importlib.import_module, "cpm_dask.version")
            found = f"cpm-dask {module.__version__}"
            module = await asyncio.to_thread(importlib.import_module, "cpm_dask.source_digest")
            found += f" (source {module.PACKAGE_DIGEST})"
        except ImportError:
            pass
        return "{} on Python {}.{}".format(found, *sys.version_info)

    return describe


def mismatch(machine: str, found: str) -> RunError:
    """The error for a machine with other software."""
    return RunError(
        f"{machine} has {found}, and the run needs {SOFTWARE}. Install the same on every machine."
    )
