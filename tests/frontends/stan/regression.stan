// A regression with a closed form, beside parts that the data switch on.
data {
  int<lower=0> N, K;
  matrix[N, K] X;
  vector[N] y;
  int<lower=0, upper=1> extras, breaks;
}
transformed data {
  print("rows: ", N);
}
parameters {
  vector[K] beta;
  matrix[2 * extras, 3] grid;
  array[2 * extras] vector[3] rows;
  array[extras] simplex[3] shares;
  vector<lower=0>[extras] rate;
  vector[extras] cut;
}
transformed parameters {
  vector[N] fitted = X * beta;
}
model {
  print("beta: ", beta);
  profile("regression") {
    beta ~ normal(0, 2);
    y ~ normal(fitted, 1);
  }
  for (i in 1:(2 * extras)) {
    grid[i] ~ normal([10 * i, 10 * i + 1, 10 * i + 2], 1);
    rows[i] ~ normal([-i, -i - 0.25, -i - 0.5], 1);
  }
  for (each in shares) each ~ dirichlet([1, 2, 3]');
  rate ~ gamma(3, 2);
  for (each in cut) {
    if (each < -1) reject("the cut is ", each);
    each ~ std_normal();
  }
  if (breaks) target += beta[K + 1];
}
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | fitted[n], 1);
  real replicate = normal_rng(fitted[1], 1);
  int count = poisson_rng(3);
  vector[breaks + extras] forgotten;
}
