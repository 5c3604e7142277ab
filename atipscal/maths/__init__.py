"""What knows no astronomy: robust means, contrasts, resampling."""
