"""The echo test: is the modelled effect of the watermark missing from the readings?"""
