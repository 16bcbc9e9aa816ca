"""From a model to a compiled design: gains, the watermark, and the coefficients of the detector."""
