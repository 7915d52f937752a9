"""Horseshoe regression, with the blocked Gibbs step and the two-scale coupling of Biswas et al.

    y ~ N(Xβ, σ²I)      β_j ~ N(0, σ²/(ξη_j))      1/σ² ~ Gamma(1, 1)
    ξ^−½ and each η_j^−½ are standard half-Cauchy.

Raising the likelihood to the power α is the same as scaling X and y by √α and counting αn rows, so
one step serves every temperature.
"""
