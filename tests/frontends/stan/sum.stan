real part(array[] real y, int first, int last, vector shares, vector mu) {
  real total = 0;
  for (each in y) total += log_sum_exp(log(shares) - square(each - mu) / 2);
  return total - size(y) * log(2 * pi()) / 2;
}
vector decay(real t, vector y) {
  return -y;
}
