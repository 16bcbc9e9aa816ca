"""The noise test: are the residuals the noise that the model describes?"""
