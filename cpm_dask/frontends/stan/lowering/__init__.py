"""A Stan program's log density as SIMD code, where it uses only the common part of the language.

The `interpreter` runs stanc's `mir` on traced arrays. The `code` that results never rejects a
point: wherever Stan might, it gives NaN, and Stan's own code is asked.
"""
