"""A hidden Markov state decoder that runs beside a cursor decoder: moving, clicking or idle.

After Kao et al. (2017) and Pandarinath et al. (2017). `labels` says which state each bin was in,
`fitting` learns the model from that, and `step` is what the loop runs.
"""
