"""From a model to a `Design`: gains, the watermark, and the coefficients of the detector."""
