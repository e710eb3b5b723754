"""From a `Panel` to pooled statistics, hyper-parameters, a hyper-posterior and forecasts."""
