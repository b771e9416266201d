"""The multivariate multilevel model of Côté, Genest and Stephens (2022)."""
