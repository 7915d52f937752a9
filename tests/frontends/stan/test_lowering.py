"""Every part of the language that becomes SIMD code, against Stan's own code.

All the cases are branches of one program, which the data choose. Its parameters have no bounds, so
that many points give invalid arguments.
"""

import json

import numpy as np
import pytest

from cpm_dask.frontends.stan.library import Output, StanModel
from cpm_dask.frontends.stan.lowering.densities import DENSITIES
from cpm_dask.frontends.stan.lowering.functions import FUNCTIONS, MATRIX_FUNCTIONS

pytestmark = [pytest.mark.extras, pytest.mark.exhaustive]

ELEMENTWISE = """exp expm1 log sqrt square abs sin cos tanh log1p log1m logit log1m_exp log1p_exp
inv_logit log_inv_logit log1m_inv_logit inv inv_sqrt inv_square lgamma Phi""".split()  # noqa: SIM905
TERMS = [
    *(f"{name}(a)" for name in ELEMENTWISE),
    "a ^ 2 + pow(b, c) + sum(u .^ 3) + 2 ^ -1 + +a",
    "(-7) %/% 2 * a + (-7) % 4 * b + n[3] / 2 * c + pi()",
    "(a < b) + 2 * (a <= c) + 4 * (b > c) * a + (a >= 0) + (n[1] == 0) + (n[2] != 2) + !n[1]",
    "a > 0 && b > 0 || n[1] ? a * b : (n[2] || a > 0 ? c : a)",
    "fma(a, b, c) + fmax(a, b) + 2 * fmin(a, c) + max(u) + min(m) + max(n[2], n[3]) * a",
    "log_sum_exp(a, b) + log_sum_exp(u) + log_sum_exp(m) + log_sum_exp(a, negative_infinity())",
    "log_mix(a, b, c)", "log_diff_exp(a, b)", "log_softmax(u)[2] + softmax(v)[3]",
    "mean(u) * sd(y) + dot_product(u, v) + dot_self(u ./ v) + cumulative_sum(u .* v)[2]",
    "u' * v + (u * v')[1, 2] + (m * u)[2] + (v' * x')[3] + (x * m')[3, 1] + (u / a)[2]",
    "to_vector(m)[2] + to_row_vector(m)[5] + num_elements(m) * a + size(m) * b + size({u, v}) * c",
    "rows(m) * a + cols(m) * b + rows(u') * c",
    "[a, 2, b] * u + {u, v}[2, 1] + [[a, 1], [2, b]][2, 2]",
    "rep_vector(a, 3)' * u + rep_row_vector(b, 3) * v + rep_array(u, 2, 4)[2, 4, 3]",
    "rep_matrix(u, 2)[3, 2] + rep_matrix(v', 2)[2, 1] + sum(rep_matrix(a, 2, 3))",
    "(zeros_vector(3) + ones_vector(3))' * u + segment(u, 2, 2)' * head(v, 2) + tail(u, 2)[1]",
    "row(m, 2) * u + col(m, 3)' * diagonal(m) + rows_dot_product(m, m)[2]",
    "diag_pre_multiply(u[1:2], m)[2, 3] + diag_post_multiply(m, v)[1, 2]",
    "append_row(u, a)[4] * append_row(m, v')[3, 2] + append_col(b, u')[2] * append_col(u, v)[1, 2]",
    "m[{2, 1}, {3, 1}][1, 2] + m[:, 2:][2, 1] + m[2, {3, 3}] * u[:2] + sum(u[3:2])",
    "own(a) + own(u) + own_lpdf(a | 2) + factorial(3) * b",
    "std_normal_lpdf(u)",
    *(
        f"{name}(u[1:2] | b, v[1:2])"
        for name in (
            "normal_lpdf", "lognormal_lpdf", "cauchy_lpdf", "double_exponential_lpdf",
            "logistic_lpdf", "gamma_lpdf", "inv_gamma_lpdf", "weibull_lpdf",
            "normal_lcdf", "normal_lccdf",
        )
    ),
    "uniform_lpdf(y | -2 - square(a), 2 + b) + uniform_lpdf(u | -1, 1)", "beta_lpdf(a | b, c)",
    "student_t_lpdf(u | a, b, c)", "exponential_lpdf(u[1:2] | a)",
    "a + cauchy_lccdf(0 | 1, 2) + student_t_lccdf(0 | 3, 1, 2.5)",
    "bernoulli_lpmf(z | a)", "bernoulli_logit_lpmf(z | u)", "binomial_lpmf(n | 9, a)",
    "binomial_logit_lpmf(n | 7, u)", "poisson_lpmf(n | a)", "poisson_log_lpmf(n | u)",
    "neg_binomial_2_lpmf(n | a, exp(v))", "neg_binomial_2_log_lpmf(n | u, exp(8 * a))",
    "categorical_logit_lpmf({3, 1, 3} | u)", "dirichlet_lpdf(softmax(u) | v)",
    "normal_id_glm_lpdf(y | x, a, u, b)", "bernoulli_logit_glm_lpmf(z | x, v, u)",
    "poisson_log_glm_lpmf(n | x, a, u)", "neg_binomial_2_log_glm_lpmf(n | x, a, u, b)",
]  # fmt: skip
CONSTRAINED = """
  target += sum(square(low + 2 * high[1])) + between[1, 1, 2] * between[1, 2, 1] + shifted[1];
  target += scaled[1] * affine[1, 2] + rising[2, 3] * above[1, 2] + zero[1, 1] * zero[1, 4];
  target += shares[2, 2] + shares[1, 4] + factor[1, 4, 2] * factor[1, 3, 2] + sum(factor[1]);
  factor[1] ~ lkj_corr_cholesky(exp(a));
  target += lkj_corr_cholesky_lpdf(factor[1] | 1);
"""
STATEMENTS = [
    CONSTRAINED,
    *(f"target += {term};" for term in TERMS),
    "a ~ normal(b, exp(c)) T[-1, 1]; u ~ normal(0, 2) T[-1, ];",
    'if (a > b) { reject("no"); } else target += c; if (c > 1) target += negative_infinity();',
    "real unused = log1m(a); real other = normal_lpdf(b | 0, c); penalty_lp(a);",
    """vector[3] w = u; vector[3] old = w; target += w; w[2] = a; w[{3, 1}] = w[1:2];
       matrix[2, 3] h; h[1] = w'; h[2, :] = old'; h[:, 2] *= b; target += h * v;""",
    """real s = a; int i = 0;
       while (1) { i += 1; if (i == 2) continue; if (i > 30) break; s = tanh(s * b + u[1+i%3]); }
       for (each in n) if (each) s += each * c; else s *= c; target += s;""",
]
#: These are left to Stan.
OTHERS = ["target += erf(a);", "if (a > 0) target += b;", "target += u[1 + (a > 0)];"]
BRANCHES = "\n".join(f"if (which == {n}) {{ {s} }}" for n, s in enumerate(STATEMENTS + OTHERS))
PROGRAM = f"""
functions {{
  real own(real x) {{ return 2 * x; }}
  real own(vector x) {{ vector[3] a = x; for (i in 1:3) if (i == 2) return a[i]; return 0; }}
  real own_lpdf(real y, real s) {{ return normal_lupdf(y | 0, s); }}
  int factorial(int n) {{ return n < 2 ? 1 : n * factorial(n - 1); }}
  void penalty_lp(real x) {{ x ~ own(3); }}
  real soft_jacobian(real x) {{ jacobian += x; return exp(x); }}
}}
data {{ int which; array[3] int n, z; vector[3] y; matrix[3, 3] x; }}
transformed data {{ int on = which == 0; }}
parameters {{
  real a, b, c;
  vector[3] u, v;
  matrix[2, 3] m;
  vector<lower=y[1:3 * on]>[3 * on] low;
  array[on] vector<upper=a>[3] high;
  array[on] matrix<lower=-1, upper=exp(b)>[2, 3] between;
  array[on] real<offset=a> shifted;
  array[on] real<multiplier=exp(b)> scaled;
  array[on] row_vector<offset=a, multiplier=exp(c)>[2] affine;
  array[2 * on] ordered[3] rising;
  array[on] positive_ordered[2] above;
  array[on] sum_to_zero_vector[4] zero;
  array[2 * on] simplex[4] shares;
  array[on] cholesky_factor_corr[4] factor;
}}
transformed parameters {{
  real<lower=0.5, upper=3> checked = on ? soft_jacobian(a) : 1;
}}
model {{
{BRANCHES}
}}
"""
DATA = {"n": [0, 2, 7], "z": [1, 0, 1], "y": [0.3, -1.2, 2], "x": (np.tri(3) - 0.4).tolist()}


def model(which):
    return StanModel(PROGRAM, "all.stan", json.dumps(DATA | {"which": which}))


def test_every_function_has_a_case():
    names = {*FUNCTIONS, *MATRIX_FUNCTIONS, *DENSITIES}
    assert [n for n in names if f"{n}(" not in PROGRAM and "__" not in n and n[:2] != "Fn"] == []


@pytest.mark.parametrize("which", range(len(STATEMENTS)), ids=[s.strip()[:60] for s in STATEMENTS])
def test_it_gives_stans_density_and_gradient_and_rejects_where_stan_does(which):
    stan = model(which)
    assert stan.lowered.obstacle == ""
    rng, size = np.random.default_rng(which), len(stan.names.coordinates)
    points = rng.uniform(-0.5, 1, (2000, size)) * np.geomspace(0.5, 6, 2000)[:, None]
    ours, theirs = (f(Output.GRADIENT, points) for f in (stan.evaluate_quickly, stan.evaluate))
    assert np.isfinite(stan.lowered.codes[Output.GRADIENT](points)).all(axis=1).sum() > 20
    np.testing.assert_allclose(ours[:, -1], theirs[:, -1], rtol=1e-8, atol=1e-7)
    is_known = np.isfinite(theirs)  # Stan's gradient of the logistic overflows in the far tail.
    np.testing.assert_allclose(ours[is_known], theirs[is_known], rtol=1e-3, atol=1e-3)
    alone = stan.evaluate_quickly(Output.LOG_DENSITY, points)
    np.testing.assert_allclose(alone[:, 0], theirs[:, -1], rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize("which", range(len(OTHERS)))
def test_the_rest_of_the_language_runs_as_stans_own_code(which):
    stan, points = model(len(STATEMENTS) + which), np.full((2, 15), 0.5)
    assert stan.lowered.obstacle
    expected = stan.evaluate(Output.GRADIENT, points)
    np.testing.assert_array_equal(stan.evaluate_quickly(Output.GRADIENT, points), expected)
