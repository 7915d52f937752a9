data {
  int N, C, S;
  vector[N] t, y;
  matrix[N, C] hinges;
  matrix[N, S] seasons;
}
transformed data {
  matrix[N, 1 + C + S] x = append_col(t, append_col(hinges, seasons));
}
parameters {
  real level, growth;
  vector[C] change;
  vector[S] season;
  real<lower=0> sigma;
}
model {
  level ~ normal(0, 5);
  growth ~ normal(0, 5);
  change ~ double_exponential(0, 0.05);
  season ~ normal(0, 10);
  sigma ~ normal(0, 0.5);
  y ~ normal_id_glm(x, level, append_row(growth, append_row(change, season)), sigma);
}
