"""What proof of life and the response test say of one sensor after each round of bets.

TIME_LEFT  watermarked samples until its proof is too old
PROOF_AGE  of that proof, in watermarked samples
AGE        the same, as a multiple of an honest one's mean
ABSENCE    the evidence that its learned response is gone, as a multiple of the threshold
DIFFERS    1 if it answers so unlike its model that the echo may be missing on that account
SLUMPED    1 if its gain was seen in this round to have fallen by much at once
CHANGED    above 0 while its response is not the normal one
GAIN       that response, as a share of the model's
DELAY      and in samples later than the model's
"""

TIME_LEFT, PROOF_AGE, AGE, ABSENCE, DIFFERS, SLUMPED, CHANGED, GAIN, DELAY, FINDINGS = range(10)
# A response is surely gone when its absence is this many thresholds. With 1, a coarse sensor or a sample of
# delay is called forged, though a replay on a changed plant is caught 40% sooner.
SURE = 90.0
