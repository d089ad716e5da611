"""The driver, the solvers beside Algorithm 5.1, and the certification that gives a status.

Start with `driver.py`.
"""
