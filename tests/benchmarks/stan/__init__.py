"""Ten of the everyday models as Stan programs. They need CmdStan, and PyMC for their data."""
