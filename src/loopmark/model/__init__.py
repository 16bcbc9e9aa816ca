"""Plants, noise, disturbances and the model file."""
