"""The additive and noise terms:

    array = units x (intercept + effects + covariates x coefficients + scales x (Tucker + noise))

The Tucker array has the paper's prior after the whitening that makes the noise independent.
Arrays are held as matrices whose columns are the last mode, which is the serial one, if any.
"""
