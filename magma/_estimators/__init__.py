"""The public classes: thin layers over the data and the inference."""
