"""What the models are built from: the joint mixture with its start, and the chain of stages."""
