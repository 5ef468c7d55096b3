"""The methods under noisy totals: a few releases for all sites, then a fit at each."""
