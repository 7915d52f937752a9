"""A mixture of Gaussians with unknown means."""
