"""The arithmetic of chain ladder, which the report and the baseline models both need.

``factors`` projects a triangle, and ``variance`` has the errors of Mack (1993) and the residuals of the bootstrap.
``incurred`` turns a projection of incurred amounts into dated payments.
"""
