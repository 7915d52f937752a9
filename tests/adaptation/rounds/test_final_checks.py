import pytest

import cpm_dask as cpm
from tests import problems


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_neck_sends_a_joint_prior_with_no_constant_down_the_priors_path(seed):
    spec = cpm.adapt(problems.eight_schools(centred=True)[0], seed=seed)
    assert (spec.reference, spec.schedule.doubts) == (None, ())
