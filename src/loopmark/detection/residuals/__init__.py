"""From samples to residuals: the Kalman predictors that every test reads."""
