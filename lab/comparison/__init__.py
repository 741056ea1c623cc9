"""Every policy on the same channel."""
