"""Noticing that the formation file is wrong, naming the key, and carrying on with a model that the data allow."""
