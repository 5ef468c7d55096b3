"""How a regression divides its budget. What a study's shape leaves unused goes to the scores."""

USE, TRAITS = 0.015, 0.007
OCTAVES, WHOLE = 0.07, 0.007
SURVIVAL_TIMES = 0.05
HISTOGRAM, CLOSER_LOOK, MOST_HISTOGRAMS = 0.04, 0.01, 7
COLUMN_MEANS, TERM_MEANS, VARIATION = 0.03, 0.06, 0.015
INTERCEPT, DISPERSION = 0.02, 0.008
# By round.
INFORMATION = (0.07, 0, 0, 0.1, 0)
SCORE_PRODUCTS = 0.08
# Of all that is left, by round. The early scores only find the way.
SCORES = (0.05, 0.08, 0.17, 0.3, 0.4)
