"""What a recipe can find: the probability of detection, from tables and from studies."""
