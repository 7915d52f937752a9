data {
  int N, K;
  matrix[N, K] x;
  array[N] int y;
}
parameters {
  real<lower=0> tau, slab;
  vector<lower=0>[K] local;
  vector[K] beta_z;
  real intercept;
}
transformed parameters {
  vector[K] beta = beta_z .* (tau * local) .* sqrt(slab ./ (slab + square(tau * local)));
}
model {
  tau ~ student_t(2, 0, 10.0 / (K - 5) / sqrt(N));
  local ~ student_t(5, 0, 1);
  slab ~ inv_gamma(2, 8);
  beta_z ~ std_normal();
  intercept ~ normal(0, 2);
  y ~ bernoulli_logit_glm(x, intercept, beta);
}
