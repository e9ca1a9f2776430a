"""The evaluations of Sussillo et al. (2016), as sweeps of independent jobs."""
