// Eight schools or Pima, as `schools` says: a build takes half a minute, so they share one.
// Neither this ~ nor a normal_lupdf in a comment drops a constant.
data {
  int<lower=0, upper=1> schools;
  vector[8] y;
  vector[8] sigma;
  int women;
  matrix[women, 5] design;
  array[women] int outcome;
}
parameters {
  vector[schools] mu;
  vector<lower=0>[schools] tau;
  vector[8 * schools] eta;
  vector[5 * (1 - schools)] beta;
}
model {
  if (schools) {
    target += normal_lpdf(mu | 0, 5);
    target += cauchy_lpdf(tau | 0, 5) - cauchy_lccdf(0 | 0, 5);
    target += std_normal_lpdf(eta);
    target += normal_lpdf(y | mu[1] + tau[1] * eta, sigma);
  } else {
    target += normal_lpdf(beta | 0, 10);
    target += bernoulli_logit_lpmf(outcome | design * beta);
  }
}
