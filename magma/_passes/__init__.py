"""The only code that reads rows, or calls the core's passes: pool, score and condition."""
