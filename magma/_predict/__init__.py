"""Forecasts: Section 4 of Leroy et al. (2022)."""
