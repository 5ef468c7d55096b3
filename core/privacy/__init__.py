"""Bounds on what totals give away: sensitivities, noise and budgets; and the guards on exact totals."""
