"""`from_stan`: a Stan program, compiled by CmdStan and called through a few C functions."""
