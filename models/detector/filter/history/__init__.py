"""A series' history: how large its ordinary moves are, so that unusual ones can be recognised.

measures          offsets, jumps, roughness and spikes, at four time scales
durations         time spent at one value and in one state
peaks             each measure's largest values, and the limit that follows from them
block_posterior   the probability of a change, computed on block means
"""
