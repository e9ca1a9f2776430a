"""The recurrent decoders, which are the MRNN of Sussillo et al. (2016) and GRUs, and their trainer.

Only `networks`, `optimizers`, `hessian_free` and `trainer` import JAX, and only a fit loads them.
"""
