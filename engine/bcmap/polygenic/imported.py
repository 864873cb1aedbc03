"""`--predictions`: LOCO predictions from regenie's step 1, in place of our own."""

import logging
from dataclasses import dataclass

import numpy as np

from bcmap.kernels.small_matrices import orthonormaliser
from bcmap.polygenic.base import PolygenicModel, Prediction, WorkingTraits
from bcmap_storage.text.predictions import LocoPredictions

log = logging.getLogger("bcmap")


@dataclass
class ImportedPredictions(PolygenicModel):
    """`given` is for the analysed samples."""

    given: LocoPredictions

    def loco_contigs(self, contigs: list[str]) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.given.chromosomes, object), np.arange(self.n_groups)

    @property
    def n_groups(self) -> int:
        return len(self.given.chromosomes)

    def predict(self, traits: WorkingTraits) -> list[Prediction]:
        return [
            self._scaled(traits, a) if name in self.given.values else Prediction()
            for a, name in enumerate(traits.names)
        ]

    def _scaled(self, traits: WorkingTraits, a: int) -> Prediction:
        """By regression, so units do not matter. The last line, which is X's, serves contigs that the files lack."""
        values, root = self.given.values[traits.names[a]], traits.roots[:, a]
        if absent := np.count_nonzero(np.isnan(values).any(axis=0) & (root > 0)):
            log.warning(
                "--predictions: %s people with %r have none, and count as average.", f"{absent:,}", traits.names[a]
            )
        values = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
        basis = np.column_stack([np.ones(len(root)), traits.covariates]) * root[:, None]
        basis = basis @ orthonormaliser(basis.T @ basis, 1e-12 * root @ root / len(root))
        for row in values:
            adjusted = row * root - basis @ (basis.T @ (row * root))
            slope = max(adjusted @ traits.residuals[:, a], 0) / max(adjusted @ adjusted, 1e-300)
            row[:] = slope * adjusted / np.where(root > 0, root, 1)
        return Prediction(values[[-1, *range(len(values))]]) if values.any() else Prediction()
