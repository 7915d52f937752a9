data {
  int N, C;
  array[N] int cluster;
  matrix[N, 2] x;
  vector[N] time, event;
}
transformed data {
  vector[N] log_time = log(time);
}
parameters {
  real<lower=0> shape, frailty_sd;
  real intercept;
  vector[2] beta;
  vector[C] frailty_z;
}
model {
  vector[N] log_total = (intercept + frailty_sd * frailty_z)[cluster] + x * beta + shape * log_time;
  shape ~ gamma(2, 1);
  frailty_sd ~ std_normal();
  intercept ~ normal(0, 5);
  beta ~ normal(0, 2);
  frailty_z ~ std_normal();
  target += dot_product(event, log_total) + sum(event) * log(shape) - sum(exp(log_total));
}
