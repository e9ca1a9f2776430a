"""The recurrent decoders of Sussillo et al. (2016), and their trainer.

Only `networks`, `optimizers`, `hessian_free` and `trainer` import JAX, and only a fit loads them.
"""
