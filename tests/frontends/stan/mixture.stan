// Exchangeable components; and what needs Stan's libraries: reduce_sum and a stiff solver.
functions {
  #include sum.stan
}
data {
  tuple(int, real) prior;
  int N;
  array[N] real y;
}
transformed data {
  real solved = ode_bdf(decay, [1]', 0, {1.0})[1, 1];
}
parameters {
  simplex[prior.1] w;
  vector[prior.1] mu;
}
model {
  w ~ dirichlet(rep_vector(2, prior.1));
  mu ~ normal(0, prior.2);
  target += reduce_sum(part, y, 1, w, mu);
}
generated quantities {
  tuple(real, complex) both = (solved, to_complex(max(mu), min(mu)));
}
