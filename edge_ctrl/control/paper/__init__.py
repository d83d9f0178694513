"""Robust feedback optimisation, after Chan, He, Moffat, Bolognani, Muehlebach and Dörfler.

The paper is "Robust Feedback Optimization with Model Uncertainty: A Regularization Approach".
docs/paper.md describes the API. Import from the modules: the service loads only those it needs.
"""
