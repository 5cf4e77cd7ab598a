"""Eq. 2-24 in cvxpy, written once for a region and for the uncut system alike."""
