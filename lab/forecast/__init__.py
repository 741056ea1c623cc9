"""Says before a run what each choice will cost, and whether to split at all."""
