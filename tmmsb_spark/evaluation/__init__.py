"""How many groups, and how good a model is. Most of it needs no Spark."""
