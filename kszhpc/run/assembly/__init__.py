"""From a config to a dataset, and from those to the parts of a posterior."""
