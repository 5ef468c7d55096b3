"""Regressions under noisy totals. They prefer width to bias, and silence to a wrong interval.

`rounds` has every release. All else is worked out from the totals, or row by row from one row.
"""
