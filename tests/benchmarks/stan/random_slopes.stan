data {
  int N, S;
  array[N] int subject, y;
  matrix[N, 3] x;
}
parameters {
  cholesky_factor_corr[2] factor;
  vector<lower=0>[2] sds;
  matrix[S, 2] z;
  real intercept;
  vector[3] beta;
}
model {
  matrix[S, 2] u = z * diag_pre_multiply(sds, factor)';
  factor ~ lkj_corr_cholesky(2);
  sds ~ exponential(1);
  to_vector(z) ~ std_normal();
  intercept ~ normal(0, 2.5);
  beta ~ normal(0, 2.5);
  y ~ bernoulli_logit_glm(x, intercept + u[subject, 1] + u[subject, 2] .* x[:, 1], beta);
}
