"""A site's whole computation, including what it does alone after a noisy run."""
