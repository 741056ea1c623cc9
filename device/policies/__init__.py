"""The paper's policies and those of users: plans that the edge solves, and rules that read the channel."""
