"""Cross-conformal prediction for any way of training: split, train, score, calibrate, check."""
