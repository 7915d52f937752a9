from types import SimpleNamespace

import pytest

import cpm_dask as cpm
from cpm_dask.service.scheduler import dask_internals


def test_runs_go_on_without_what_they_can_spare_and_else_name_the_dask_to_install():
    changed = SimpleNamespace()
    assert dask_internals.mount_dashboard(changed, dict) is None
    dask_internals.add_demand(changed, int)
    assert vars(changed) == {}
    with pytest.raises(cpm.RunError, match=r"install distributed 20\d\d"):
        dask_internals.add_handler(changed, "cpm", print)
