"""A parametric marked point process, after Antonio and Plat (2014). Parameter risk is from the likelihood."""
