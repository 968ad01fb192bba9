"""What the methods need from a way of distributing a model. The engines provide it."""
