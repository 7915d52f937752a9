data {
  int N;
  matrix[N, 5] x;
  array[N] int y;
}
parameters {
  vector[3] gamma;
  vector[5] beta;
  real<lower=0> alpha;
}
model {
  vector[N] present = x[:, 1:3] * gamma, log_mean = x * beta;
  gamma ~ normal(0, 2.5);
  beta ~ normal(0, 2.5);
  alpha ~ gamma(2, 0.5);
  for (n in 1:N) {
    if (y[n] == 0) {
      real count = neg_binomial_2_log_lpmf(0 | log_mean[n], alpha);
      target += log_sum_exp(log1m_inv_logit(present[n]), log_inv_logit(present[n]) + count);
    } else {
      target += log_inv_logit(present[n]);
      y[n] ~ neg_binomial_2_log(log_mean[n], alpha);
    }
  }
}
