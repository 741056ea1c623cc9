"""Estimates what each way costs, keeps the plan up to date, and holds its stages."""
