"""Random numbers and small batched linear algebra, with no physics. The batch axis is last."""
