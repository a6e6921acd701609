"""Survey files to a dataset on one flat patch."""
