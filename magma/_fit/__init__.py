"""Learning from one start: Section 3 of Leroy et al. (2022). Begin with `em`."""
