data {
  int N;
  vector[N] y;
}
parameters {
  real level;
  real<lower=0> noise;
  real<lower=0, upper=1> half;
  vector[N] shocks;
}
transformed parameters {
  real persistence = 2 * half - 1;
}
model {
  vector[N] path = noise * shocks;
  path[1] /= sqrt(1 - square(persistence));
  for (n in 2:N) path[n] += persistence * path[n - 1];
  level ~ normal(0, 5);
  noise ~ std_normal();
  half ~ beta(20, 1.5);
  shocks ~ std_normal();
  y ~ normal(0, exp((level + path) / 2));
}
