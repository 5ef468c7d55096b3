"""Finding a Prefect server, and recording work in it."""
