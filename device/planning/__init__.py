"""Which ladder to take, and which stages to hold for it."""
