"""What knows no astronomy: means that skip NaN, Haar coefficients, resampling and solvers."""
