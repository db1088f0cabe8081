"""Noise removal under the mixture with covariances."""
