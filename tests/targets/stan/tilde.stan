data {
  matrix[2, 3] center;
}
parameters {
  matrix[2, 3] m;
  simplex[3] p;
  real<lower=0> s;
}
transformed parameters {
  row_vector[3] top = m[1];
}
model {
  if (s > 4) reject("s is too large");
  to_vector(m) ~ normal(to_vector(center), 1);
  p ~ dirichlet([4, 6, 10]');
  s ~ lognormal(0, 0.3);
}
generated quantities {
  real noise = normal_rng(0, 1);
}
