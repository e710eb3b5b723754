"""The model as immutable values: parameters, pooled statistics, the hyper-posterior, a fit."""
