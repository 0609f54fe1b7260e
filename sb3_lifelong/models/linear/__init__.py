"""Least squares on fixed features. Only this package knows the shape of a Gram matrix."""
