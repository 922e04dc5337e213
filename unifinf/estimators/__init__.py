"""From sums over rows to coefficients, a Hessian and each row's score."""
