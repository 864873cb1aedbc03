"""A module for each way to model the rest of the genome, behind `PolygenicModel`."""

from bcmap.polygenic.base import PolygenicModel
from bcmap.polygenic.loco_grm import LocoGrm

POLYGENIC_MODELS = {"single": PolygenicModel, "sparse": PolygenicModel, "split": LocoGrm}
