"""What a site and the coordinator do in a run."""
