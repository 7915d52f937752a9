data {
  int N, T;
  array[N] int y;
}
parameters {
  real<lower=0, upper=1> inclusion, detection;
  real<lower=0> sigma;
  vector[N] own_z;
}
model {
  vector[N] level = logit(detection) + sigma * own_z;
  real included = log(inclusion), excluded = log1m(inclusion);
  sigma ~ std_normal();
  own_z ~ std_normal();
  for (n in 1:N) {
    if (y[n] == 0) {
      target += log_sum_exp(excluded, included + T * log1m_inv_logit(level[n]));
    } else {
      target += included;
      y[n] ~ binomial_logit(T, level[n]);
    }
  }
}
