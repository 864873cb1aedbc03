"""A quantitative trait: the linear mixed model, by maximum likelihood."""

import numpy as np

from bcmap.kinship.eigen import Eigendecomposition
from bcmap.traits.base import TraitFamily, TraitFit
from bcmap.traits.equations import heritability_error, maximise, weighted_fit


class Quantitative(TraitFamily):
    name, fixed_variance = "quantitative", False
    effect_unit = "the change in the trait as analysed"

    def residuals(self, values: np.ndarray, predictor: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
        root = np.full(len(values), 1 / np.sqrt(variance))
        return (values - predictor) * root, root

    def fit(
        self, values: np.ndarray, design: np.ndarray, eigen: Eigendecomposition, warm: np.ndarray | None
    ) -> TraitFit:
        response, rotated, excess = eigen.rotate(values), eigen.rotate(design), eigen.values - 1

        def profile(h: float) -> tuple[float, float]:
            weights = 1 / (1 + h * excess)
            squares = weights * (response - rotated @ weighted_fit(rotated, response, weights)[0]) ** 2
            height = np.log(weights).sum() - len(values) * np.log(squares.sum())
            return height, (excess * weights) @ (squares / squares.mean() - 1)

        heritability = maximise(profile, eigen.values)
        weights = 1 / (1 + heritability * excess)
        coefficients, information = weighted_fit(rotated, response, weights)
        variance = float(np.mean(weights * (response - rotated @ coefficients) ** 2))
        error = heritability_error(eigen.values, heritability, free_scale=True)
        return TraitFit(heritability, error, variance, coefficients, variance * np.linalg.inv(information), 1, True)
