"""A compiler for array arithmetic of fixed shapes, which runs several points in each instruction.

A `tape` records the arithmetic, `loops` fuses and writes it, and `machine_code` runs it. An
interpreter writes on a `trace`, which becomes a tape; and `gradient` differentiates one.
"""
