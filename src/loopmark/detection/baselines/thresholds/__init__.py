"""What the baselines set their thresholds with."""
