data {
  int N;
  matrix[N, 4] x;
  array[N] int y;
}
parameters {
  vector<lower=[-20, -10, -10, -10]', upper=[20, 10, 10, 10]'>[4] beta;
  real<lower=0, upper=5> sigma;
  vector[N] own;
}
model {
  own ~ normal(0, sigma);
  y ~ poisson_log(x * beta + own);
}
