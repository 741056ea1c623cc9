"""A model as stages that travel as data: what they are, how they are cut, and the engines that run them."""
