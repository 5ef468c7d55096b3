"""The random-intercept normal model."""
