"""Regressions on exact totals: their guards, their draws, their fit and its checks."""
