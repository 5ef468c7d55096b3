"""Regressions, tables and curves on exact totals, and the form of an answer."""
