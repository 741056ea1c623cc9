"""Carries requests to the edge, and measures the link."""
