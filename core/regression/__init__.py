"""The study's regressions, fitted jointly to the draws and pooled by Rubin's rules."""
