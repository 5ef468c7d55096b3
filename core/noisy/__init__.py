"""All that a noisy run can send. What a site then does alone is in `core.site`."""
