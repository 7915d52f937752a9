data {
  int N;
  matrix[N, 3] x;
  array[N] int y, state, age, education, region, age_education;
}
parameters {
  real intercept;
  vector[3] beta;
  real<lower=0> state_sd, age_sd, education_sd, region_sd, age_education_sd;
  vector[max(state)] state_z;
  vector[4] age_z, education_z;
  vector[5] region_z;
  vector[16] age_education_z;
}
model {
  intercept ~ normal(0, 2.5);
  beta ~ normal(0, 2.5);
  [state_sd, age_sd, education_sd, region_sd, age_education_sd] ~ normal(0, 0.5);
  state_z ~ std_normal();
  age_z ~ std_normal();
  education_z ~ std_normal();
  region_z ~ std_normal();
  age_education_z ~ std_normal();
  vector[N] level = (intercept + state_sd * state_z)[state] + (age_sd * age_z)[age]
    + (education_sd * education_z)[education] + (region_sd * region_z)[region]
    + (age_education_sd * age_education_z)[age_education];
  y ~ bernoulli_logit_glm(x, level, beta);
}
