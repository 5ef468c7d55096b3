"""Trees that a site fits to the shared model's residuals. Nothing here is sent."""
