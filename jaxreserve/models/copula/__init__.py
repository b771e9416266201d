"""The copula model of losses and settlement time of Turcotte and Shi."""
