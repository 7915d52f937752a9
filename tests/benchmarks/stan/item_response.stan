data {
  int P, I;
  array[I, P] int y;
}
parameters {
  vector[P] ability;
  real<lower=0> difficulty_sd, discrimination_sd;
  vector[I] difficulty, discrimination_z;
}
model {
  vector[I] slope = exp(discrimination_sd * discrimination_z);
  ability ~ std_normal();
  difficulty_sd ~ normal(0, 2);
  discrimination_sd ~ normal(0, 0.5);
  difficulty ~ normal(0, difficulty_sd);
  discrimination_z ~ std_normal();
  for (i in 1:I) y[i] ~ bernoulli_logit(slope[i] * (ability - difficulty[i]));
}
