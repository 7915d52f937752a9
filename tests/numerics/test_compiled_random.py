import numba
import numpy as np
import pytest
from scipy import stats

from cpm_dask.numerics import compiled_random as streams
from cpm_dask.numerics.compiled_random import chi_square, normal, uniform
from tests.models.graph.oracle import stream
from tests.statistical import assert_mean


def test_uniforms_are_the_top_bits_of_xoshiro():
    def rotate(word, by):
        return (word << by | word >> (64 - by)) % 2**64

    state = stream(0)
    a, b, c, d = map(int, state)
    for _ in range(200):
        bits = (rotate((a + d) % 2**64, 23) + a) % 2**64
        a, b, c, d = a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << 17) % 2**64, rotate(d ^ b, 45)
        assert uniform(state) == (((bits ^ 2**63) >> 12) + 0.5) / 2**52


def test_the_top_layer_of_the_ziggurat_has_the_same_area_as_the_rest():
    areas = streams._WIDTHS[1:-1] * np.diff(streams._HEIGHTS[1:])
    np.testing.assert_allclose(areas, streams._WIDTHS[0] * streams._HEIGHTS[1], rtol=1e-9)


def test_normals_are_normal_out_into_the_tail():
    @numba.njit
    def fill(state, values):
        for index in range(len(values)):
            values[index] = normal(state)

    values = np.empty(4_000_000)
    fill(stream(1), values)
    bounds = np.r_[-np.inf, np.linspace(-4.2, 4.2, 169), np.inf]
    expected = len(values) * np.diff(stats.norm.cdf(bounds))
    assert stats.chisquare(np.histogram(values, bounds)[0], expected).pvalue > 1e-4
    assert_mean(np.abs(values) > 3.9, 2 * stats.norm.sf(3.9))


@pytest.mark.parametrize("degrees", [2.01, 3.0, 7.5, 2e6])
def test_chi_squares_follow_their_law(degrees):
    state = stream(2)
    values = [chi_square(state, degrees) for _ in range(50_000)]
    assert stats.kstest(values, stats.chi2(degrees).cdf).pvalue > 1e-4


def test_a_new_stream_is_uniform_from_its_first_draw():
    rng = np.random.default_rng(1)
    fresh = [streams.new_stream(rng) for _ in range(20_000)]
    draws = np.array([[uniform(stream), uniform(stream)] for stream in fresh])
    counts = np.histogram2d(*draws.T, bins=10, range=[(0, 1)] * 2)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4
