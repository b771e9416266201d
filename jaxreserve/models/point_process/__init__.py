"""The marked point process of Haastrup and Arjas (1996), with factors for claim history and covariates."""
