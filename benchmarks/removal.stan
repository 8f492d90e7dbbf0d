// The removal and distance-removal models without covariates, under simbench's default priors.
// One program holds them all, so that it is compiled once.
data {
  int<lower=1, upper=4> family;  // exponential, gamma, Weibull, lognormal
  int<lower=0, upper=1> has_mixture;
  int<lower=0, upper=1> has_state;
  int<lower=0, upper=1> has_event;
  real surveys;
  real prior_lambda;
  vector[2] prior_phi;
  int<lower=0> intervals;        // removal counts, as their sufficient totals
  vector[intervals] ends;
  int totals[intervals];
  int<lower=0> detections;       // or exact times, with (r / w)^2
  vector[detections] time;
  vector[detections] area;
  vector[32] nodes;
  vector[32] weights;
}
transformed data {
  real total_area = sum(area);
  real total_time = sum(time);
}
parameters {
  real<lower=0> lambda;
  real<lower=0> phi;
  real<lower=0> shape[family > 1];
  real<lower=0, upper=1> share[has_mixture];
  real<lower=0> state_scale[has_state];
  real<lower=0> event_scale[has_event];
}
model {
  lambda ~ lognormal(prior_lambda, 1);
  phi ~ lognormal(prior_phi[1], prior_phi[2]);
  shape ~ cauchy(0, 1);
  state_scale ~ lognormal(0.35, 1);
  event_scale ~ lognormal(0.35, 1);
  if (intervals > 0) {
    real hard = has_mixture ? share[1] : 1.0;
    real before = 0;
    vector[intervals] chance;
    for (k in 1:intervals) {
      real x = phi * ends[k];
      real reached;
      if (family == 1) reached = -expm1(-x);
      else if (family == 2) reached = gamma_p(shape[1], x);
      else if (family == 3) reached = -expm1(-pow(x, shape[1]));
      else reached = Phi(log(x) / shape[1]);
      reached = 1 - hard + hard * reached;
      chance[k] = fmax(reached - before, 1e-300);
      before = reached;
    }
    totals ~ poisson(surveys * lambda * chance);
  } else {
    real state = has_state ? inv_square(state_scale[1]) : 0.0;
    real event = has_event ? inv_square(event_scale[1]) : 0.0;
    vector[32] seen = exp(-state * nodes) .* (1 - exp(-10 * phi * exp(-event * nodes)));
    real exposure = has_event ? dot_product(time, exp(-event * area)) : total_time;
    target += detections * log(lambda * phi) - (state + event) * total_area - phi * exposure
              - surveys * lambda * dot_product(weights, seen);
  }
}
